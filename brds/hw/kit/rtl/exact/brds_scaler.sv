// z from a row's two exact sums: each is scaled and rounded to nearest, and their total with the
// bias saturates. z follows the sums and their entry by 3 cycles.
module brds_scaler #(
    parameter int BITS         = 16,
    parameter int SCALE        = 12,
    parameter int SUM_X        = 12,
    parameter int SUM_H        = 12,
    parameter int SHIFT_X      = 0,
    parameter int SHIFT_H      = 0,
    parameter int SECOND_SHIFT = 0   // Of h's side, in a second sweep.
) (
    input  logic                    clk,
    input  logic                    second,
    input  logic [       SUM_X-1:0] x_sum,
    input  logic [       SUM_H-1:0] h_sum,
    input  logic [BITS+2*SCALE-1:0] entry,  // {h's scale, x's scale, bias}
    output logic [        BITS-1:0] z
);
  function automatic int larger(input int a, input int b);
    larger = a > b ? a : b;
  endfunction

  localparam int LEAST_SHIFT = SHIFT_H < SECOND_SHIFT ? SHIFT_H : SECOND_SHIFT;
  localparam int TERM = larger(BITS, larger(SUM_X - SHIFT_X, SUM_H - LEAST_SHIFT) + SCALE + 1);

  logic [BITS-1:0] bias;
  logic signed [SUM_X+SCALE-1:0] x_product;
  logic signed [SUM_H+SCALE-1:0] h_product;
  logic [TERM-1:0] x_rounded, h_rounded;
  logic signed [TERM-1:0] x_term, h_term;
  logic signed [TERM+1:0] total;

  brds_rounder #(.FROM(SUM_X + SCALE), .TO(TERM), .SHIFT(SHIFT_X)) of_x (
      .second, .exact(x_product), .rounded(x_rounded)
  );
  brds_rounder #(.FROM(SUM_H + SCALE), .TO(TERM), .SHIFT(SHIFT_H), .SECOND_SHIFT(SECOND_SHIFT)) of_h (
      .second, .exact(h_product), .rounded(h_rounded)
  );
  brds_delay #(.WIDTH(BITS), .CYCLES(2)) to_total (.clk, .clear(1'b0), .early(entry[0+:BITS]), .late(bias));
  brds_recovery #(.BITS(BITS), .EXACT(TERM + 2)) recovery (.exact(total), .word(z));

  always_ff @(posedge clk) begin
    x_product <= $signed(x_sum) * $signed(entry[BITS+:SCALE]);
    h_product <= $signed(h_sum) * $signed(entry[BITS+SCALE+:SCALE]);
    {x_term, h_term} <= {x_rounded, h_rounded};
    total <= (TERM + 2)'(x_term) + (TERM + 2)'(h_term) + (TERM + 2)'($signed(bias));
  end
endmodule
