// A wide m or h as an activation: rounded to nearest, and saturated. 1 cycle.
module brds_narrower #(
    parameter int BITS         = 16,
    parameter int NARROW       = 8,
    parameter int SHIFT        = 0,
    parameter int SECOND_SHIFT = 0
) (
    input  logic              clk,
    input  logic              second,
    input  logic [  BITS-1:0] wide,
    output logic [NARROW-1:0] narrow
);
  logic [BITS:0] rounded;
  logic [NARROW-1:0] word;

  brds_rounder #(.FROM(BITS), .TO(BITS + 1), .SHIFT(SHIFT), .SECOND_SHIFT(SECOND_SHIFT)) rounder (
      .second, .exact(wide), .rounded
  );
  brds_recovery #(.BITS(NARROW), .EXACT(BITS + 1)) recovery (.exact(rounded), .word);
  always_ff @(posedge clk) narrow <= word;
endmodule
