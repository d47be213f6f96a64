// The exact sum of LANES products, by a tree of three-input adders. LEVELS + 1 cycles.
// SUM bits hold any whole row's sum, so whatever a part of it carries past them can be dropped.
module brds_dot_product #(
    parameter int LANES   = 1,
    parameter int WEIGHT  = 4,
    parameter int OPERAND = 8,
    parameter int SUM     = 12,
    parameter int LEVELS  = 0
) (
    input  logic                     clk,
    input  logic [ LANES*WEIGHT-1:0] weights,
    input  logic [LANES*OPERAND-1:0] operands,
    output logic [          SUM-1:0] total
);
  localparam bit IN_LUTS = WEIGHT * OPERAND <= 48;  // The cost model counts DSPs by the same rule.

  genvar level, n, place;
  generate
    for (level = 0; level <= LEVELS; level++) begin : g_level
      localparam int TERMS = (LANES + 3 ** level - 1) / 3 ** level;
      localparam int GROWN = WEIGHT + OPERAND + $clog2(3 ** level < LANES ? 3 ** level : LANES);
      localparam int WIDTH = GROWN < SUM ? GROWN : SUM;

      for (n = 0; n < (level < LEVELS ? (TERMS + 2) / 3 * 3 : 1); n++) begin : g_term
        logic signed [WIDTH-1:0] term;
        if (n >= TERMS) begin : g_filler
          assign term = '0;
        end else if (level > 0) begin : g_tree
          always_ff @(posedge clk)
            term <= WIDTH'(g_level[level-1].g_term[3*n].term) + WIDTH'(g_level[level-1].g_term[3*n+1].term)
                + WIDTH'(g_level[level-1].g_term[3*n+2].term);
        end else begin : g_lane
          logic signed [WEIGHT-1:0] weight;
          logic signed [OPERAND-1:0] operand;
          /* verilator lint_off UNUSEDSIGNAL */
          logic signed [WEIGHT+OPERAND-1:0] product;
          /* verilator lint_on UNUSEDSIGNAL */
          assign {weight, operand} = {weights[n*WEIGHT+:WEIGHT], operands[n*OPERAND+:OPERAND]};
          always_ff @(posedge clk) term <= product[WIDTH-1:0];

          if (IN_LUTS) begin : g_luts
            // Long multiplication: each bit of the weight settles one more bit of the product.
            for (place = 0; place < WEIGHT; place++) begin : g_bit
              logic [OPERAND:0] addend, upper;
              assign addend = weight[place] ? {operand[OPERAND-1], operand} : '0;
              if (place == 0) begin : g_first
                assign upper = addend;
              end else begin : g_next
                logic [OPERAND:0] halved;
                assign halved = {g_bit[place-1].upper[OPERAND], g_bit[place-1].upper[OPERAND:1]};
                assign upper = place == WEIGHT - 1 ? halved - addend : halved + addend;
                assign product[place-1] = g_bit[place-1].upper[0];
              end
            end
            assign product[WEIGHT-1+:OPERAND+1] = g_bit[WEIGHT-1].upper;
          end else begin : g_dsp
            assign product = weight * operand;
          end
        end
      end
    end
  endgenerate

  assign total = SUM'(g_level[LEVELS].g_term[0].term);
endmodule
