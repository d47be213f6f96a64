// Drops SHIFT bits, or SECOND_SHIFT in a second sweep, and rounds to nearest with halves upwards.
// TO bits must hold the result.
module brds_rounder #(
    parameter int FROM         = 16,
    parameter int TO           = 17,
    parameter int SHIFT        = 0,
    parameter int SECOND_SHIFT = SHIFT
) (
    input  logic            second,
    input  logic [FROM-1:0] exact,
    output logic [  TO-1:0] rounded
);
  logic signed [FROM:0] doubled, dropped;  // The lowest bit is the last one dropped.

  assign doubled = {exact, 1'b0};
  assign dropped = second && SECOND_SHIFT != SHIFT ? doubled >>> SECOND_SHIFT : doubled >>> SHIFT;
  assign rounded = TO'($signed(dropped[FROM:1])) + {{(TO - 1) {1'b0}}, dropped[0]};
endmodule
