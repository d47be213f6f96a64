// One Mult Array of every engine on the exact datapath, with its weights, their addresses and the
// vector that they multiply. A row's words are issued in its first cycles, and its sum is ready
// AT_OPERANDS + TREE_LEVELS + 2 cycles after its last.
// Each way to store addresses leaves some parameters and signals unused.
/* verilator lint_off UNUSED */
module brds_exact_side #(
    parameter int SIDE        = 0,  // 0 for x and 1 for h.
    parameter int ENGINES     = 1,
    parameter int LANES       = 1,
    parameter int WEIGHT      = 4,  // These four are numbers of bits.
    parameter int OPERAND     = 8,
    parameter int SUM         = 12,
    parameter int GAP         = 1,
    parameter int ADDRESSES   = brds_accelerator_pkg::AddressesNone,
    parameter int SIZE        = 2,
    parameter int ROWS        = 1,
    parameter int KEEP        = 1,
    parameter int SECOND_ROWS = 0,
    parameter int SECOND_KEEP = 1,  // No less than KEEP.
    parameter int BEAT_WORDS  = 1,
    parameter int BEAT        = 1,
    parameter int AT_OPERANDS = 6,
    parameter int TREE_LEVELS = 0,
    parameter int LOAD_BITS   = 32,
    parameter     FOLDER      = "."
) (
    input  logic                          clk,
    input  logic                          rst,
    input  logic [                   8:0] load_select,
    input  logic [                  15:0] load_engine,
    input  logic [                  31:0] load_address,
    input  logic [         LOAD_BITS-1:0] load_data,
    input  logic                          second,
    input  logic                          stepped,
    input  logic                          row_begins,
    input  logic                          row_ends,
    input  logic                          has_row,  // The sum that is being issued has one here.
    input  logic                          read_half,
    input  logic                          read_zero,
    input  logic                          write,
    input  logic                          write_half,
    input  logic [              BEAT-1:0] write_beat,
    input  logic [BEAT_WORDS*OPERAND-1:0] write_data,
    output logic [       ENGINES*SUM-1:0] sums
);
  localparam int WORDS = (KEEP + LANES - 1) / LANES, SECOND_WORDS = (SECOND_KEEP + LANES - 1) / LANES;
  localparam int DEPTH = ROWS * WORDS + SECOND_ROWS * SECOND_WORDS, ADDRESS = $clog2(DEPTH);
  localparam int WORD = SECOND_WORDS > 1 ? $clog2(SECOND_WORDS) : 1, ROW = $clog2(ROWS + SECOND_ROWS);
  localparam int COLUMN = SIZE > 1 ? $clog2(SIZE) : 1, RANK = COLUMN > 3 ? COLUMN : 3;
  localparam bit IS_DENSE = ADDRESSES == brds_accelerator_pkg::AddressesNone;
  localparam bit IS_MASKED = ADDRESSES == brds_accelerator_pkg::AddressesMask;
  localparam bit IN_BANKS = IS_DENSE && LANES % BEAT_WORDS == 0;
  localparam logic [7:0] LETTER = SIDE == 0 ? "x" : "h";

  // Cycles from issuing a word until each of its results.
  localparam int AT_COLUMNS = AT_OPERANDS - ((BEAT_WORDS & (BEAT_WORDS - 1)) == 0 ? 2 : 3);
  localparam int AT_ADDRESSES = AT_COLUMNS - 1 - (IS_DENSE ? 0 : IS_MASKED ? 2 * RANK : $clog2(LANES));

  logic active, spent, last_word, restarts, adds, decoding_first;
  logic [ADDRESS-1:0] address, gap_address, weight_address;
  logic [WORD-1:0] word, read_word;
  logic [ROW-1:0] row, mask_row;
  logic [RANK-1:0] rank, first_rank;  // Of lane 0's weight, among the row's.

  assign active = has_row && !spent;
  assign last_word = word == (second ? WORD'(SECOND_WORDS - 1) : WORD'(WORDS - 1));

  always_ff @(posedge clk) begin
    if (active) {address, word, rank} <= {address + 1'b1, word + 1'b1, rank + RANK'(LANES)};
    if (active && last_word) {spent, word, rank, row} <= {1'b1, WORD'(0), RANK'(0), row + 1'b1};
    if (row_ends) spent <= 1'b0;
    if (stepped || rst) {address, row, spent, word, rank} <= '0;
  end

  brds_delay #(.WIDTH(ADDRESS + ROW), .CYCLES(AT_ADDRESSES - 2)) to_addresses (
      .clk, .clear(1'b0), .early({address, row}), .late({gap_address, mask_row})
  );
  brds_delay #(.WIDTH(ADDRESS), .CYCLES(AT_OPERANDS - AT_ADDRESSES)) to_weights (
      .clk, .clear(1'b0), .early(gap_address), .late(weight_address)
  );
  brds_delay #(.WIDTH(RANK), .CYCLES(AT_ADDRESSES)) to_ranks (.clk, .clear(1'b0), .early(rank), .late(first_rank));
  brds_delay #(.WIDTH(WORD + 1), .CYCLES(AT_COLUMNS - 2)) to_columns (
      .clk, .clear(1'b0), .early({word, row_begins}), .late({read_word, decoding_first})
  );
  brds_delay #(.WIDTH(2), .CYCLES(AT_OPERANDS + TREE_LEVELS + 1)) to_accumulators (
      .clk, .clear(1'b0), .early({row_begins, active}), .late({restarts, adds})
  );

  genvar q, lane;
  generate
    for (q = 0; q < ENGINES; q++) begin : g_engine
      logic [LANES*WEIGHT-1:0] weights;
      logic [LANES*OPERAND-1:0] operands;
      logic [SUM-1:0] total, sum;

      brds_engine_memory #(
          .WIDTH(LANES * WEIGHT), .DEPTH(DEPTH), .ADDRESS(ADDRESS), .NUMBER(SIDE), .ENGINE(q),
          .LOAD_BITS(LOAD_BITS), .STEM({FOLDER, "/w", LETTER})
      ) weight_memory (
          .clk, .load_select, .load_engine, .load_address, .load_data, .address(weight_address), .data(weights)
      );

      if (IS_DENSE && q > 0) begin : g_shared  // Every engine reads the same columns.
        assign operands = g_engine[0].operands;
      end else if (IN_BANKS) begin : g_banks
        logic [WORD-1:0] read_row;
        brds_delay #(.WIDTH(WORD), .CYCLES(AT_OPERANDS - AT_COLUMNS)) to_banks (
            .clk, .clear(1'b0), .early(read_word), .late(read_row)
        );
        brds_banked_vector #(
            .BITS(OPERAND), .WORDS(BEAT_WORDS), .LANES(LANES), .ROWS(SECOND_WORDS), .ROW(WORD), .BEAT(BEAT)
        ) vector (.clk, .write, .write_half, .write_beat, .write_data, .read_half, .read_zero, .read_row, .operands);
      end else begin : g_addressed
        logic [LANES*COLUMN-1:0] columns;

        if (IS_DENSE) begin : g_counted
          for (lane = 0; lane < LANES; lane++) begin : g_lane
            always_ff @(posedge clk) columns[lane*COLUMN+:COLUMN] <= COLUMN'(first_rank) + COLUMN'(lane);
          end
        end else if (IS_MASKED) begin : g_masked
          logic [SIZE-1:0] mask;
          brds_engine_memory #(
              .WIDTH(SIZE), .DEPTH(ROWS + SECOND_ROWS), .ADDRESS(ROW), .NUMBER(2 + SIDE), .ENGINE(q),
              .LOAD_BITS(LOAD_BITS), .STEM({FOLDER, "/ad", LETTER})
          ) mask_memory (.clk, .load_select, .load_engine, .load_address, .load_data, .address(mask_row), .data(mask));
          brds_mask_decoder #(.LANES(LANES), .RANK(RANK), .COLUMN(COLUMN)) decoder (
              .clk, .mask((1 << RANK)'(mask)), .first_rank, .columns
          );
        end else begin : g_gaps
          logic [LANES*GAP-1:0] gaps;
          brds_engine_memory #(
              .WIDTH(LANES * GAP), .DEPTH(DEPTH), .ADDRESS(ADDRESS), .NUMBER(2 + SIDE), .ENGINE(q),
              .LOAD_BITS(LOAD_BITS), .STEM({FOLDER, "/ad", LETTER})
          ) gap_memory (.clk, .load_select, .load_engine, .load_address, .load_data, .address(gap_address), .data(gaps));
          brds_address_decoder #(
              .LANES(LANES), .GAP(GAP), .COLUMN(COLUMN), .ONE_PASS(SECOND_WORDS == 1), .IN_TURNS(1'b0)
          ) decoder (.clk, .gaps, .first_pass(decoding_first), .columns);
        end

        brds_vector_memory #(
            .BITS(OPERAND), .SIZE(SIZE), .WORDS(BEAT_WORDS), .LANES(LANES), .COLUMN(COLUMN), .BEAT(BEAT)
        ) vector (.clk, .write, .write_half, .write_beat, .write_data, .read_half, .read_zero, .columns, .operands);
      end

      brds_dot_product #(.LANES(LANES), .WEIGHT(WEIGHT), .OPERAND(OPERAND), .SUM(SUM), .LEVELS(TREE_LEVELS)) dot (
          .clk, .weights, .operands, .total
      );
      always_ff @(posedge clk) sum <= (restarts ? '0 : sum) + (adds ? total : '0);
      assign sums[q*SUM+:SUM] = sum;
    end
  endgenerate
endmodule
/* verilator lint_on UNUSED */
