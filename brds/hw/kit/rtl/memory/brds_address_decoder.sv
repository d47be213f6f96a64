// The Address Decoder: column = previous column + gap + 1, from -1 at the start of a row.
// The sums over the lanes are a prefix tree, so columns follow gaps by $clog2(LANES) + 1 cycles.
// Unused lanes may count past the row's end, which is harmless since their weights are 0.
module brds_address_decoder #(
    parameter int LANES    = 1,
    parameter int GAP      = 1,
    parameter int COLUMN   = 1,
    parameter bit ONE_PASS = 0,
    parameter bit IN_TURNS = 1   // Four rows take turns. Otherwise a row's passes come together.
) (
    input  logic                    clk,
    // A gap may be stored wider than any column.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [   LANES*GAP-1:0] gaps,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                    first_pass,  // $clog2(LANES) - 1 cycles after the gaps.
    output logic [LANES*COLUMN-1:0] columns
);
  localparam int LEVELS = $clog2(LANES);

  // A row's previous pass was four cycles ago, or one.
  logic restarts;
  logic [COLUMN-1:0] last, previous, in_turn, start;
  assign last = columns[(LANES-1)*COLUMN+:COLUMN];
  brds_delay #(.WIDTH(COLUMN), .CYCLES(2)) row_so_far (.clk, .clear(1'b0), .early(last), .late(previous));
  always_ff @(posedge clk) {restarts, in_turn} <= {first_pass, first_pass ? {COLUMN{1'b1}} : previous};
  assign start = IN_TURNS ? in_turn : restarts ? '1 : last;

  // After level l, a lane holds its column counted from the start of its group of 2^l lanes.
  // a - ~b is a + b + 1 in one carry chain.
  genvar level, lane;
  generate
    for (level = 0; level <= LEVELS; level++) begin : g_level
      localparam int WIDTH = GAP + level < COLUMN ? GAP + level : COLUMN;
      localparam int HALF = level > 0 ? 1 << (level - 1) : 1;
      for (lane = 0; lane < LANES; lane++) begin : g_lane
        logic [WIDTH-1:0] sum;
        if (level == 0) begin : g_gap
          assign sum = gaps[lane*GAP+:WIDTH];
        end else if (lane / HALF % 2 == 0) begin : g_first_half
          always_ff @(posedge clk) sum <= WIDTH'(g_level[level-1].g_lane[lane].sum);
        end else begin : g_second_half
          localparam int BEFORE = lane / HALF * HALF - 1;
          logic [WIDTH-1:0] own, earlier;
          assign own = WIDTH'(g_level[level-1].g_lane[lane].sum);
          assign earlier = WIDTH'(g_level[level-1].g_lane[BEFORE].sum);
          always_ff @(posedge clk) sum <= own - ~earlier;
        end
      end
    end

    for (lane = 0; lane < LANES; lane++) begin : g_column
      logic [COLUMN-1:0] in_pass;
      assign in_pass = COLUMN'(g_level[LEVELS].g_lane[lane].sum);
      always_ff @(posedge clk)
        columns[lane*COLUMN+:COLUMN] <= ONE_PASS ? in_pass : in_pass - ~start;
    end
  endgenerate
endmodule
