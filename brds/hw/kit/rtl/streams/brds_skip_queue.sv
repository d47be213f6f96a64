// Keeps the first SIZE words of each step's x for a skip connection, and gives them one by one.
module brds_skip_queue #(
    parameter int BITS  = 16,
    parameter int WORDS = 1,
    parameter int SIZE  = 1,
    parameter int DEPTH = 2   // In beats; a power of two.
) (
    input  logic                  clk,
    input  logic                  rst,
    input  logic [WORDS*BITS-1:0] in_data,
    input  logic                  in_taken,
    input  logic                  in_last_beat,
    output logic                  in_room,
    output logic [      BITS-1:0] out_word,
    output logic                  out_valid,
    input  logic                  out_ready
);
  localparam int BEATS = (SIZE + WORDS - 1) / WORDS, BEAT = $clog2(BEATS + 1), ROOM = $clog2(DEPTH);

  logic [BEAT-1:0] beat;
  logic [ROOM:0] beats_inside;
  logic [WORDS*BITS-1:0] kept;
  logic push, kept_valid, kept_ready;

  assign push = in_taken && beat != BEAT'(BEATS);
  assign in_room = !beats_inside[ROOM];

  brds_queue #(.WIDTH(WORDS * BITS), .DEPTH(DEPTH)) queue (
      .clk, .rst, .push, .pushed(in_data), .valid(kept_valid), .ready(kept_ready), .data(kept)
  );
  /* verilator lint_off PINCONNECTEMPTY */
  brds_serialiser #(.BITS(BITS), .WORDS(WORDS), .SIZE(SIZE)) serialiser (
      .clk, .rst, .in_data(kept), .in_ends(2'b00), .in_valid(kept_valid), .in_ready(kept_ready),
      .out_word, .out_ends(), .out_valid, .out_ready
  );
  /* verilator lint_on PINCONNECTEMPTY */

  always_ff @(posedge clk) begin
    if (in_taken) beat <= in_last_beat ? '0 : beat + BEAT'(push);
    beats_inside <= beats_inside + (ROOM + 1)'(push) - (ROOM + 1)'(kept_valid && kept_ready);
    if (rst) {beat, beats_inside} <= '0;
  end
endmodule
