// From beats of WORDS words to a word a cycle. What pads a step of SIZE words is dropped.
module brds_serialiser #(
    parameter int BITS  = 16,
    parameter int WORDS = 1,
    parameter int SIZE  = 1
) (
    input  logic                  clk,
    input  logic                  rst,
    input  logic [WORDS*BITS-1:0] in_data,
    input  logic [           1:0] in_ends,
    input  logic                  in_valid,
    output logic                  in_ready,
    output logic [      BITS-1:0] out_word,
    output logic [           1:0] out_ends,
    output logic                  out_valid,
    input  logic                  out_ready
);
  localparam int PLACE = $clog2(WORDS + 1), COLUMN = $clog2(SIZE + 1);

  logic [WORDS*BITS-1:0] words;
  logic [PLACE-1:0] place;
  logic [COLUMN-1:0] column;
  logic step_ends, beat_ends;

  assign step_ends = column == COLUMN'(SIZE - 1);
  assign beat_ends = WORDS == 1 || step_ends || place == PLACE'(WORDS - 1);
  assign in_ready  = !out_valid || out_ready && beat_ends;
  assign out_word  = words[0+:BITS];

  always_ff @(posedge clk) begin
    if (out_valid && out_ready) begin
      {words, place} <= {words >> BITS, place + 1'b1};
      column <= step_ends ? '0 : column + 1'b1;
    end
    if (in_ready) {words, out_ends, out_valid, place} <= {in_data, in_ends, in_valid, PLACE'(0)};
    if (rst) {out_valid, column} <= '0;
  end
endmodule
