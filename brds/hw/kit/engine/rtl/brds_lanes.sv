// The sums of a matrix's rows. Each lane takes a row, and a weight of it in each cycle. A lane's
// fields lie end to end in its part of the memory, so one may span two words.
module brds_lanes #(
    parameter     FOLDER      = ".",
    parameter int SUM         = 32,
    parameter int OPERAND     = brds_accelerator_pkg::ACTIVATION_BITS,  // These are not to be set.
    parameter int COLUMN      = brds_accelerator_pkg::OPERANDS_ADDRESS_BITS,
    parameter int LOAD_BITS   = brds_accelerator_pkg::LOAD_BITS,
    parameter int INSTRUCTION = brds_accelerator_pkg::INSTRUCTION_BITS
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic [            8:0] load_select,
    input  logic [           31:0] load_address,
    input  logic [  LOAD_BITS-1:0] load_data,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [INSTRUCTION-1:0] instruction,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                   start,
    input  logic                   write,  // An operand.
    input  logic [     COLUMN-1:0] write_address,
    input  logic [    OPERAND-1:0] write_data,
    output logic [        SUM-1:0] sum,    // Row by row, and perhaps for rows past the last.
    output logic                   sum_valid
);
  localparam int LANES = brds_accelerator_pkg::LANES, WORD = brds_accelerator_pkg::WORD_BITS;
  localparam int WEIGHT = brds_accelerator_pkg::MOST_WEIGHT_BITS;
  localparam int GAP = brds_accelerator_pkg::MOST_GAP_BITS;
  localparam int LINE = brds_accelerator_pkg::WEIGHTS_ADDRESS_BITS, OFFSET = $clog2(WORD);
  localparam int PLACE = $clog2(brds_accelerator_pkg::MOST_KEPT + LANES + 1);
  localparam int ROWS = brds_accelerator_pkg::LENGTH_FIELD_BITS + $clog2(LANES + 1);

  // Fields of the instruction. Each is as wide as any of its uses needs.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [brds_accelerator_pkg::GAP_BITS_FIELD_BITS-1:0] f_gap_bits;
  logic [brds_accelerator_pkg::WEIGHT_BITS_FIELD_BITS-1:0] f_weight_bits;
  logic [brds_accelerator_pkg::KEEP_FIELD_BITS-1:0] f_keep;
  logic [brds_accelerator_pkg::OPERATION_FIELD_BITS-1:0] f_operation;
  logic [brds_accelerator_pkg::LENGTH_FIELD_BITS-1:0] f_length;
  logic [brds_accelerator_pkg::CONSTANT_FIELD_BITS-1:0] f_constant;
  /* verilator lint_on UNUSEDSIGNAL */
  assign f_gap_bits = instruction[brds_accelerator_pkg::GAP_BITS_AT+:brds_accelerator_pkg::GAP_BITS_FIELD_BITS];
  assign f_weight_bits = instruction[brds_accelerator_pkg::WEIGHT_BITS_AT+:brds_accelerator_pkg::WEIGHT_BITS_FIELD_BITS];
  assign f_keep = instruction[brds_accelerator_pkg::KEEP_AT+:brds_accelerator_pkg::KEEP_FIELD_BITS];
  assign f_operation = instruction[brds_accelerator_pkg::OPERATION_AT+:brds_accelerator_pkg::OPERATION_FIELD_BITS];
  assign f_length = instruction[brds_accelerator_pkg::LENGTH_AT+:brds_accelerator_pkg::LENGTH_FIELD_BITS];
  assign f_constant = instruction[brds_accelerator_pkg::CONSTANT_AT+:brds_accelerator_pkg::CONSTANT_FIELD_BITS];

  logic [OFFSET:0] field_bits;
  logic [OFFSET-1:0] below_field;
  logic [WEIGHT-1:0] weight_mask;
  logic [PLACE-1:0] place, last_kept, last_place;
  logic [ROWS-1:0] rows_left;
  logic [LINE+OFFSET-1:0] last_bit;  // Of the field that is being read.
  logic starting, running, is_reading;

  always_ff @(posedge clk) begin
    field_bits <= (OFFSET + 1)'(f_gap_bits)
        + (OFFSET + 1)'(f_weight_bits);
    below_field <= OFFSET'(WORD - 32'(field_bits));
    weight_mask <= ~({WEIGHT{1'b1}} >> f_weight_bits);
    last_kept <= PLACE'(32'(f_keep) - 1);
    // The sums of one group of rows must have left before the next come.
    last_place <= last_kept < PLACE'(LANES) ? PLACE'(LANES - 1) : last_kept;
    starting <= start && 32'(f_operation) == brds_accelerator_pkg::OperationMatrix;
    if (is_reading) last_bit <= last_bit + (LINE + OFFSET)'(field_bits);
    place <= place + 1'b1;
    if (place == last_kept) {is_reading, running} <= {1'b0, running && rows_left > ROWS'(LANES)};
    if (place == last_place) begin
      {place, rows_left} <= {PLACE'(0), rows_left - ROWS'(LANES)};
      is_reading <= running && rows_left > ROWS'(LANES);
    end
    if (starting) begin
      {running, is_reading, place} <= {2'b11, PLACE'(0)};
      rows_left <= ROWS'(f_length);
      last_bit <= {LINE'($signed(f_constant)), OFFSET'(field_bits - 1'b1)};
    end
    if (rst) {starting, running, is_reading} <= '0;
  end

  // Each of these is numbered by the cycles since its field's address.
  logic [9:1] reads, firsts;
  logic [10:1] lasts;
  logic [3:1] is_odd;
  logic [OFFSET-1:0] offset;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [LANES*WORD-1:0] line, current, before_it;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [LANES*SUM-1:0] sums, leaving;
  logic [LANES-1:0] left;
  logic [LANES*OPERAND-1:0] operands;

  brds_parameter_memory #(
      .WIDTH(LANES * WORD), .DEPTH(brds_accelerator_pkg::WEIGHTS_DEPTH), .ADDRESS(LINE), .NUMBER(1),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/engine/weights.mem"})
  ) memory (.clk, .load_select, .load_address, .load_data, .address(last_bit[OFFSET+:LINE]), .data(line));
  brds_delay #(.WIDTH(OFFSET), .CYCLES(3)) beside (
      .clk, .clear(1'b0), .early(last_bit[OFFSET-1:0]), .late(offset)
  );

  always_ff @(posedge clk) begin
    reads <= {reads[8:1], is_reading};
    firsts <= {firsts[8:1], place == '0};
    lasts <= {lasts[9:1], is_reading && place == last_kept};
    is_odd <= {is_odd[2:1], last_bit[OFFSET]};
    current <= line;
    if (is_odd[2] != is_odd[3]) before_it <= current;
    {leaving, left} <= lasts[10] ? {sums, {LANES{1'b1}}} : {leaving >> SUM, left >> 1};
    if (start || rst) {lasts, left} <= '0;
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

      // With no gaps, all lanes read the same column.
      if (n == 0 || GAP > 0) begin : g_own_column
        logic [COLUMN-1:0] gap, gap_mask, column;
        always_ff @(posedge clk) begin
          gap_mask <= ~({COLUMN{1'b1}} << f_gap_bits);
          gap <= GAP > 0 ? COLUMN'(32'(top) >> below_field) & gap_mask : '0;
          column <= firsts[5] ? gap : column + gap + 1'b1;
        end
        brds_ram #(.WIDTH(OPERAND), .DEPTH(brds_accelerator_pkg::OPERANDS), .ADDRESS(COLUMN)) copy (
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
        if (reads[9]) sums[n*SUM+:SUM] <= (firsts[9] ? '0 : sums[n*SUM+:SUM]) + SUM'(product);
      end
    end
  endgenerate
endmodule
