// The Address Decoder: column = previous column + gap + 1, from -1 at the start of a row.
// The sums over the lanes are a prefix tree, so columns follow gaps by LEVELS + 1 cycles.
module brds_address_decoder #(
    parameter int LANES  = 1,
    parameter int GAP    = 1,
    parameter int SIZE   = 2,
    parameter int COLUMN = 1,
    parameter int LEVELS = 0
) (
    input  logic                    clk,
    input  logic [   LANES*GAP-1:0] gaps,
    input  logic                    first_pass,  // LEVELS cycles after the gaps.
    output logic [LANES*COLUMN-1:0] columns
);
  localparam logic [COLUMN-1:0] LAST = COLUMN'(SIZE - 1);

  // After level l, a lane holds the sum of gap + 1 over itself and up to 2^l - 1 lanes before it.
  for (genvar level = 0; level <= LEVELS; level++) begin : g_level
    for (genvar lane = 0; lane < LANES; lane++) begin : g_lane
      localparam int BACK = (1 << level) / 2;
      logic [COLUMN-1:0] sum;
      if (level == 0) begin : g_gap
        assign sum = COLUMN'(gaps[lane*GAP+:GAP]) + COLUMN'(1);
      end else if (lane < BACK) begin : g_complete
        always_ff @(posedge clk) sum <= g_level[level-1].g_lane[lane].sum;
      end else begin : g_add
        always_ff @(posedge clk)
          sum <= g_level[level-1].g_lane[lane].sum + g_level[level-1].g_lane[lane-BACK].sum;
      end
    end
  end

  // The four gates take turns, so a row's previous pass was four cycles ago.
  logic [COLUMN-1:0] previous, start;
  brds_delay #(.WIDTH(COLUMN), .CYCLES(3)) row_so_far (
      .clk, .clear(1'b0), .early(columns[(LANES-1)*COLUMN+:COLUMN]), .late(previous)
  );
  assign start = first_pass ? '1 : previous;

  for (genvar lane = 0; lane < LANES; lane++) begin : g_column
    logic [COLUMN-1:0] column;
    assign column = start + g_level[LEVELS].g_lane[lane].sum;
    // Unused lanes may count past the end. Their weights are 0, but they must read a real word.
    always_ff @(posedge clk) columns[lane*COLUMN+:COLUMN] <= 32'(column) < SIZE ? column : LAST;
  end
endmodule
