// fit(drop(a * b, SHIFT) + plus): one DSP block and its Recovery unit.
// 2 cycles; `plus` comes one cycle after a and b.
module brds_multiplier #(
    parameter int BITS    = 16,
    parameter int SHIFT   = 0,
    parameter bit NEAREST = 0,
    parameter bit WRAP    = 0
) (
    input  logic            clk,
    input  logic [BITS-1:0] a,
    input  logic [BITS-1:0] b,
    input  logic [BITS-1:0] plus,
    output logic [BITS-1:0] result
);
  localparam int EXACT = 2 * BITS + 2;
  localparam int DROP = SHIFT < 2 * BITS ? SHIFT : 2 * BITS;  // By then every bit is gone.
  localparam logic [EXACT-1:0] HALF = NEAREST ? (EXACT'(1) << DROP) >> 1 : EXACT'(0);

  logic signed [2*BITS-1:0] product;
  logic signed [EXACT-1:0] rounded, dropped;
  logic [EXACT-1:0] exact;
  logic [ BITS-1:0] word;

  assign rounded = {{2{product[2*BITS-1]}}, product} + HALF;
  assign dropped = rounded >>> DROP;
  assign exact   = dropped + {{(EXACT - BITS) {plus[BITS-1]}}, plus};
  brds_recovery #(.BITS(BITS), .EXACT(EXACT), .WRAP(WRAP)) recovery (.exact, .word);

  always_ff @(posedge clk) begin
    product <= $signed(a) * $signed(b);
    result  <= word;
  end
endmodule
