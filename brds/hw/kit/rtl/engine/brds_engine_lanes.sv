// The sums of a matrix's rows. Each lane takes a row, and a weight of it in each cycle. A lane's
// fields lie end to end in its part of the memory, so one may span two words.
module brds_engine_lanes #(
    parameter     FOLDER    = ".",
    parameter int ENGINE    = 0,
    parameter int LOAD_BITS = 32,
    parameter int SUM       = 32,
    parameter int WEIGHT    = 8,
    parameter int OPERAND   = 8,
    parameter int COLUMN    = 1,
    parameter int COUNT     = 1
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic [            8:0] load_select,
    input  logic [           31:0] load_address,
    input  logic [  LOAD_BITS-1:0] load_data,
    input  logic                   start,  // Of a matrix, whose fields follow.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [           31:0] first_line,
    input  logic [           31:0] keep,
    input  logic [            5:0] gap_bits,
    input  logic [            5:0] weight_bits,
    input  logic [            5:0] shift,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [      COUNT-1:0] rows,
    input  logic                   stop,   // Any instruction starts.
    input  logic                   write,  // An operand.
    input  logic [     COLUMN-1:0] write_address,
    input  logic [    OPERAND-1:0] write_data,
    output logic [        SUM-1:0] sum,    // Row by row, and perhaps for rows past the last.
    output logic                   sum_valid
);
  localparam int LANES = brds_accelerator_pkg::engine_lanes(ENGINE);
  localparam int WORD = brds_accelerator_pkg::engine_word_bits(ENGINE), OFFSET = $clog2(WORD);
  localparam int GAP = brds_accelerator_pkg::engine_most_gap_bits(ENGINE);
  localparam int DEPTH = brds_accelerator_pkg::engine_weights_depth(ENGINE), LINE = DEPTH > 1 ? $clog2(DEPTH) : 1;
  localparam int PLACE = $clog2(brds_accelerator_pkg::engine_most_kept(ENGINE) + LANES + 1);
  localparam int OPERANDS = brds_accelerator_pkg::engine_operands(ENGINE);
  localparam int ROWS = COUNT + $clog2(LANES + 1);
  localparam bit FITS_PRODUCTS = brds_accelerator_pkg::engine_fits_products(ENGINE) != 0;
  localparam bit FLOORS = brds_accelerator_pkg::engine_floors(ENGINE) != 0;
  localparam bit WRAPS = brds_accelerator_pkg::engine_wraps(ENGINE) != 0;
  localparam int ADDED = FITS_PRODUCTS ? 11 : 9;  // The cycles from a field's address to its sum.

  logic [OFFSET:0] field_bits;
  logic [OFFSET-1:0] below_field;
  logic [WEIGHT-1:0] weight_mask;
  logic [PLACE-1:0] place, last_kept, last_place;
  logic [ROWS-1:0] rows_left;
  logic [LINE+OFFSET-1:0] last_bit;  // Of the field that is being read.
  logic starting, running, is_reading;

  always_ff @(posedge clk) begin
    field_bits <= (OFFSET + 1)'(gap_bits) + (OFFSET + 1)'(weight_bits);
    below_field <= OFFSET'(WORD - 32'(field_bits));
    weight_mask <= ~({WEIGHT{1'b1}} >> weight_bits);
    last_kept <= PLACE'(keep - 1);
    // The sums of one group of rows must have left before the next come.
    last_place <= last_kept < PLACE'(LANES) ? PLACE'(LANES - 1) : last_kept;
    starting <= start;
    if (is_reading) last_bit <= last_bit + (LINE + OFFSET)'(field_bits);
    place <= place + 1'b1;
    if (place == last_kept) {is_reading, running} <= {1'b0, running && rows_left > ROWS'(LANES)};
    if (place == last_place) begin
      {place, rows_left} <= {PLACE'(0), rows_left - ROWS'(LANES)};
      is_reading <= running && rows_left > ROWS'(LANES);
    end
    if (starting) begin
      {running, is_reading, place} <= {2'b11, PLACE'(0)};
      rows_left <= ROWS'(rows);
      last_bit <= {first_line[LINE-1:0], OFFSET'(field_bits - 1'b1)};
    end
    if (rst) {starting, running, is_reading} <= '0;
  end

  // Each of these is numbered by the cycles since its field's address.
  logic [ADDED:1] reads, firsts;
  logic [ADDED+1:1] lasts;
  logic [3:1] is_odd;
  logic [OFFSET-1:0] offset;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [LANES*WORD-1:0] line, current, before_it;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [LANES*SUM-1:0] sums, leaving;
  logic [LANES-1:0] left;
  logic [LANES*OPERAND-1:0] operands;

  brds_parameter_memory #(
      .WIDTH(LANES * WORD), .DEPTH(DEPTH), .ADDRESS(LINE), .NUMBER(1),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/weights.mem"}),
      .SPARE(brds_accelerator_pkg::engine_spare_depth(ENGINE))
  ) memory (.clk, .load_select, .load_address, .load_data, .address(last_bit[OFFSET+:LINE]), .data(line));
  brds_delay #(.WIDTH(OFFSET), .CYCLES(3)) beside (
      .clk, .clear(1'b0), .early(last_bit[OFFSET-1:0]), .late(offset)
  );

  always_ff @(posedge clk) begin
    reads <= {reads[ADDED-1:1], is_reading};
    firsts <= {firsts[ADDED-1:1], place == '0};
    lasts <= {lasts[ADDED:1], is_reading && place == last_kept};
    is_odd <= {is_odd[2:1], last_bit[OFFSET]};
    current <= line;
    if (is_odd[2] != is_odd[3]) before_it <= current;
    {leaving, left} <= lasts[ADDED+1] ? {sums, {LANES{1'b1}}} : {leaving >> SUM, left >> 1};
    if (stop || rst) {lasts, left} <= '0;
  end
  assign {sum, sum_valid} = {leaving[SUM-1:0], left[0]};

  genvar n;
  generate
    for (n = 0; n < LANES; n++) begin : g_lane
      /* verilator lint_off UNUSEDSIGNAL */
      logic [WORD-1:0] top;  // With the field in its highest bits.
      /* verilator lint_on UNUSEDSIGNAL */
      logic [WEIGHT-1:0] weight, late_weight;
      logic [OPERAND-1:0] operand;
      logic signed [WEIGHT+OPERAND-1:0] product;
      logic [SUM-1:0] so_far, next_sum;

      // With no gaps, all lanes read the same column.
      if (n == 0 || GAP > 0) begin : g_own_column
        logic [COLUMN-1:0] gap, gap_mask, column;
        always_ff @(posedge clk) begin
          gap_mask <= ~({COLUMN{1'b1}} << gap_bits);
          gap <= GAP > 0 ? COLUMN'(32'(top) >> below_field) & gap_mask : '0;
          column <= firsts[5] ? gap : column + gap + 1'b1;
        end
        brds_ram #(.WIDTH(OPERAND), .DEPTH(OPERANDS), .ADDRESS(COLUMN)) copy (
            .clk, .write, .write_address, .write_data, .read(1'b1), .read_address(column),
            .read_data(operands[n*OPERAND+:OPERAND])
        );
      end else begin : g_shared_column
        assign operands[n*OPERAND+:OPERAND] = operands[OPERAND-1:0];
      end

      brds_delay #(.WIDTH(WEIGHT), .CYCLES(3)) for_its_operand (
          .clk, .clear(1'b0), .early(weight), .late(late_weight)
      );
      always_ff @(posedge clk) begin
        top <= WORD'({current[n*WORD+:WORD], before_it[n*WORD+1+:WORD-1]} >> offset);
        weight <= top[WORD-1-:WEIGHT] & weight_mask;
        operand <= operands[n*OPERAND+:OPERAND];
        product <= $signed(late_weight) * $signed(operand);
        if (reads[ADDED]) sums[n*SUM+:SUM] <= next_sum;
      end

      assign so_far = firsts[ADDED] ? '0 : sums[n*SUM+:SUM];
      if (FITS_PRODUCTS) begin : g_fitted
        localparam int WIDE = WEIGHT + OPERAND;
        logic signed [WIDE:0] twice;
        logic [SUM-1:0] fitted, term;
        brds_recovery #(.BITS(SUM), .EXACT(WIDE + 1), .WRAP(WRAPS)) of_the_product (
            .exact({twice[WIDE], twice[WIDE:1]} + (WIDE + 1)'(!FLOORS && twice[0])), .word(fitted)
        );
        brds_recovery #(.BITS(SUM), .EXACT(SUM + 1), .WRAP(WRAPS)) of_the_sum (
            .exact({so_far[SUM-1], so_far} + {term[SUM-1], term}), .word(next_sum)
        );
        always_ff @(posedge clk) begin
          twice <= $signed({product, 1'b0}) >>> shift;
          term  <= fitted;
        end
      end else begin : g_exact
        assign next_sum = so_far + SUM'(product);
      end
    end
  endgenerate
endmodule
