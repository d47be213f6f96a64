// The Gate module: two Mult Arrays, the three-input tree, the accumulator and the bias.
// z follows the weights and operands of a row's last pass by TREE_LEVELS + 4 cycles.
module brds_gate #(
    parameter int BITS        = 16,
    parameter bit NEAREST     = 0,
    parameter bit WRAP        = 0,
    parameter int LANES_X     = 1,
    parameter int LANES_H     = 1,
    parameter int SHIFT_X     = 0,
    parameter int SHIFT_H     = 0,
    parameter int SHIFT_P     = 0,  // Of the h lanes in a second sweep.
    parameter int TREE_LEVELS = 1
) (
    input  logic                              clk,
    input  logic                              second,
    input  logic [(LANES_X+LANES_H)*BITS-1:0] weights,     // The x lanes are lowest.
    input  logic [(LANES_X+LANES_H)*BITS-1:0] operands,
    input  logic                              first_pass,  // TREE_LEVELS + 1 cycles later.
    input  logic [                  BITS-1:0] bias,        // TREE_LEVELS + 3 cycles later.
    output logic [                  BITS-1:0] z
);
  localparam int LANES = LANES_X + LANES_H;
  localparam logic [BITS-1:0] ZERO = '0;

  genvar level, n;
  generate
    for (level = 0; level <= TREE_LEVELS; level++) begin : g_level
      localparam int TERMS = (LANES + 3 ** level - 1) / 3 ** level;
      // Zeros fill the last group, which leaves a pair's sum and a single term as they are.
      for (n = 0; n < (level < TREE_LEVELS ? (TERMS + 2) / 3 * 3 : 1); n++) begin : g_term
        logic [BITS-1:0] term;
        if (n >= TERMS) begin : g_filler
          assign term = ZERO;
        end else if (level == 0) begin : g_mult_array
          brds_multiplier #(
              .BITS(BITS), .NEAREST(NEAREST), .WRAP(WRAP), .SHIFT(n < LANES_X ? SHIFT_X : SHIFT_H),
              .SECOND_SHIFT(n < LANES_X ? SHIFT_X : SHIFT_P)
          ) multiplier (
              .clk, .second, .a(weights[n*BITS+:BITS]), .b(operands[n*BITS+:BITS]), .plus(ZERO),
              .result(term)
          );
        end else begin : g_tree
          brds_adder #(.BITS(BITS), .WRAP(WRAP)) adder (
              .clk,
              .a  (g_level[level-1].g_term[3*n].term),
              .b  (g_level[level-1].g_term[3*n+1].term),
              .c  (g_level[level-1].g_term[3*n+2].term),
              .sum(term)
          );
        end
      end
    end
  endgenerate

  // The four gates take turns, so a row's sum so far is four cycles old.
  logic [BITS-1:0] total, earlier, so_far;
  brds_delay #(.WIDTH(BITS), .CYCLES(2)) other_gates (
      .clk, .clear(1'b0), .early(total), .late(earlier)
  );
  always_ff @(posedge clk) so_far <= first_pass ? ZERO : earlier;
  brds_adder #(.BITS(BITS), .WRAP(WRAP)) accumulator (
      .clk,
      .a  (so_far),
      .b  (g_level[TREE_LEVELS].g_term[0].term),
      .c  (ZERO),
      .sum(total)
  );
  brds_adder #(.BITS(BITS), .WRAP(WRAP)) add_bias (.clk, .a(total), .b(bias), .c(ZERO), .sum(z));
endmodule
