// The mean of each of SIZE values over a sequence, rounded down. Its sums are exact.
module brds_mean #(
    parameter int BITS = 16,
    parameter int SIZE = 1
) (
    input  logic            clk,
    input  logic            rst,
    input  logic [BITS-1:0] in_word,
    input  logic            in_final,  // With each word of a sequence's last step.
    input  logic            in_valid,
    output logic            in_ready,
    output logic [BITS-1:0] out_word,
    output logic            out_is_last,
    output logic            out_valid,
    input  logic            out_ready
);
  localparam int COUNT = 24, PLACE = SIZE > 1 ? $clog2(SIZE) : 1, BIT = $clog2(BITS);
  localparam logic [BITS-1:0] OFFSET = BITS'(1) << (BITS - 1);  // With it, no word is negative.

  typedef enum logic [1:0] {
    StTaking,
    StAdding,
    StDividing,
    StGiving
  } state_e;
  state_e state;

  logic [BITS-1:0] word, quotient;
  logic [COUNT-1:0] steps, remainder;
  logic [COUNT+BITS-1:0] stored, sum;
  logic [COUNT:0] trial;
  logic [PLACE-1:0] place;
  logic [BIT-1:0] bits_done;
  logic is_first, is_final, adding, advances;

  assign {in_ready, adding, out_valid} = {state == StTaking, state == StAdding, state == StGiving};
  assign out_word = quotient ^ OFFSET;
  assign out_is_last = place == PLACE'(SIZE - 1);
  assign sum = (is_first ? '0 : stored) + (COUNT + BITS)'(word);
  assign trial = {remainder, quotient[BITS-1]} - {1'b0, steps};
  assign advances = adding && !is_final || out_valid && out_ready;

  brds_ram #(.WIDTH(COUNT + BITS), .DEPTH(1 << PLACE), .ADDRESS(PLACE)) sums (
      .clk, .write(adding), .write_address(place), .write_data(sum), .read(1'b1),
      .read_address(place), .read_data(stored)
  );

  always_ff @(posedge clk) begin
    case (state)
      StTaking: begin
        {word, is_final} <= {in_word ^ OFFSET, in_final};
        if (in_valid) state <= StAdding;
      end
      StAdding: begin
        {remainder, quotient, bits_done} <= {sum, BIT'(0)};
        state <= StDividing;
      end
      StDividing: begin
        remainder <= trial[COUNT] ? {remainder[COUNT-2:0], quotient[BITS-1]} : trial[COUNT-1:0];
        {quotient, bits_done} <= {quotient[BITS-2:0], !trial[COUNT], bits_done + 1'b1};
        if (bits_done == BIT'(BITS - 1)) state <= StGiving;
      end
      default: ;
    endcase

    if (advances) begin
      place <= place + 1'b1;
      state <= StTaking;
      if (out_is_last)
        {place, is_first, steps} <= {PLACE'(0), is_final, is_final ? COUNT'(1) : steps + 1'b1};
    end
    if (rst) begin
      {place, is_first, steps} <= {PLACE'(0), 1'b1, COUNT'(1)};
      state <= StTaking;
    end
  end
endmodule
