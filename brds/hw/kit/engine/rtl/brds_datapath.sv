// Does one instruction, a result a cycle: it reads the operands, chooses what is multiplied and
// added, and writes. Where b is a value too, a result takes two cycles, since both share one port.
module brds_datapath #(
    parameter     FOLDER      = ".",
    parameter int BITS        = brds_accelerator_pkg::BITS,  // These are not to be set.
    parameter int LOAD_BITS   = brds_accelerator_pkg::LOAD_BITS,
    parameter int ADDRESS     = brds_accelerator_pkg::ADDRESS_BITS,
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
    input  logic [  3*ADDRESS-1:0] bases,
    input  logic                   start,
    output logic                   done,
    input  logic                   x_write,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [    ADDRESS-1:0] x_address,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [       BITS-1:0] x_word,
    output logic                   push,
    output logic [       BITS-1:0] result
);
  localparam int OPERAND = brds_accelerator_pkg::ACTIVATION_BITS;
  localparam int SCALE = brds_accelerator_pkg::SCALE_BITS;
  localparam int WEIGHT = brds_accelerator_pkg::MOST_WEIGHT_BITS;
  localparam int SUM = WEIGHT + OPERAND + $clog2(brds_accelerator_pkg::MOST_KEPT + 1);
  localparam int LEFT = SUM > BITS ? SUM : BITS, RIGHT = SCALE > BITS ? SCALE : BITS;
  localparam int COUNT = brds_accelerator_pkg::LENGTH_FIELD_BITS;
  localparam int VALUE = brds_accelerator_pkg::VALUES_ADDRESS_BITS;
  localparam int CONSTANT = brds_accelerator_pkg::CONSTANTS_ADDRESS_BITS;
  localparam int ROW = brds_accelerator_pkg::SCALES_ADDRESS_BITS;
  localparam int COLUMN = brds_accelerator_pkg::OPERANDS_ADDRESS_BITS;

  // Fields of the instruction. Each is as wide as any of its uses needs.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [brds_accelerator_pkg::A_STRIDE_FIELD_BITS-1:0] f_a_stride;
  logic [brds_accelerator_pkg::B_STRIDE_FIELD_BITS-1:0] f_b_stride;
  logic [brds_accelerator_pkg::Y_STRIDE_FIELD_BITS-1:0] f_y_stride;
  logic [brds_accelerator_pkg::OPERATION_FIELD_BITS-1:0] f_operation;
  logic [brds_accelerator_pkg::TARGET_FIELD_BITS-1:0] f_target;
  logic [brds_accelerator_pkg::B_IS_CONSTANT_FIELD_BITS-1:0] f_b_is_constant;
  logic [brds_accelerator_pkg::LENGTH_FIELD_BITS-1:0] f_length;
  logic [brds_accelerator_pkg::SHIFT_FIELD_BITS-1:0] f_shift;
  logic [brds_accelerator_pkg::WEIGHT_BITS_FIELD_BITS-1:0] f_weight_bits;
  logic [brds_accelerator_pkg::CONSTANT_FIELD_BITS-1:0] f_constant;
  logic [brds_accelerator_pkg::RECTIFIED_FIELD_BITS-1:0] f_rectified;
  /* verilator lint_on UNUSEDSIGNAL */
  assign f_a_stride = instruction[brds_accelerator_pkg::A_STRIDE_AT+:brds_accelerator_pkg::A_STRIDE_FIELD_BITS];
  assign f_b_stride = instruction[brds_accelerator_pkg::B_STRIDE_AT+:brds_accelerator_pkg::B_STRIDE_FIELD_BITS];
  assign f_y_stride = instruction[brds_accelerator_pkg::Y_STRIDE_AT+:brds_accelerator_pkg::Y_STRIDE_FIELD_BITS];
  assign f_operation = instruction[brds_accelerator_pkg::OPERATION_AT+:brds_accelerator_pkg::OPERATION_FIELD_BITS];
  assign f_target = instruction[brds_accelerator_pkg::TARGET_AT+:brds_accelerator_pkg::TARGET_FIELD_BITS];
  assign f_b_is_constant = instruction[brds_accelerator_pkg::B_IS_CONSTANT_AT+:brds_accelerator_pkg::B_IS_CONSTANT_FIELD_BITS];
  assign f_length = instruction[brds_accelerator_pkg::LENGTH_AT+:brds_accelerator_pkg::LENGTH_FIELD_BITS];
  assign f_shift = instruction[brds_accelerator_pkg::SHIFT_AT+:brds_accelerator_pkg::SHIFT_FIELD_BITS];
  assign f_weight_bits = instruction[brds_accelerator_pkg::WEIGHT_BITS_AT+:brds_accelerator_pkg::WEIGHT_BITS_FIELD_BITS];
  assign f_constant = instruction[brds_accelerator_pkg::CONSTANT_AT+:brds_accelerator_pkg::CONSTANT_FIELD_BITS];
  assign f_rectified = instruction[brds_accelerator_pkg::RECTIFIED_AT+:brds_accelerator_pkg::RECTIFIED_FIELD_BITS];

  logic is_product, is_maximum, is_table, is_matrix, b_is_constant, to_values, to_operands;
  logic [COUNT-1:0] to_read, to_write;
  logic [ADDRESS-1:0] a_address, b_address, y_address;
  logic [6:0] shift;
  logic reading, b_is_read, reads, sum_valid, result_valid;

  assign reads = reading && (is_matrix ? sum_valid : b_is_constant || b_is_read);
  assign done = result_valid && to_write == COUNT'(1);
  assign push = result_valid && !to_values && !to_operands;

  always_ff @(posedge clk) begin
    b_is_read <= !b_is_read;
    if (reads) begin
      a_address <= a_address + ADDRESS'($signed(f_a_stride));
      b_address <= b_address + ADDRESS'($signed(f_b_stride));
      {to_read, reading} <= {to_read - 1'b1, to_read != COUNT'(1)};
    end
    if (result_valid) begin
      y_address <= y_address + ADDRESS'($signed(f_y_stride));
      to_write  <= to_write - 1'b1;
    end
    if (start) begin
      is_product <= 32'(f_operation) == brds_accelerator_pkg::OperationProduct;
      is_maximum <= 32'(f_operation) == brds_accelerator_pkg::OperationMaximum;
      is_table <= 32'(f_operation) == brds_accelerator_pkg::OperationTable;
      is_matrix <= 32'(f_operation) == brds_accelerator_pkg::OperationMatrix;
      to_values <= 32'(f_target) == brds_accelerator_pkg::TargetValues;
      to_operands <= 32'(f_target) == brds_accelerator_pkg::TargetOperands;
      b_is_constant <= f_b_is_constant;
      {y_address, b_address, a_address} <= bases;
      {to_read, to_write} <= {2{COUNT'(f_length)}};
      {reading, b_is_read} <= 2'b10;
    end
    // The lanes hold a weight in the top of its word, so their sums have bits to spare.
    shift <= 7'(f_shift)
        + (is_matrix ? 7'(WEIGHT - 32'(f_weight_bits)) : 7'd0);
    if (rst) reading <= 1'b0;
  end

  // Two cycles after an address, its word is here.
  logic [BITS-1:0] stored, a, b, earlier, constant_b, x_held;
  logic [SCALE-1:0] scale;
  logic [SUM-1:0] sum, late_sum;
  logic [VALUE-1:0] x_place;
  logic fetched, x_is_held;

  always_ff @(posedge clk) begin
    {x_is_held, x_place, x_held} <= {x_write, x_address[VALUE-1:0], x_word};
    {a, earlier} <= {stored, a};
  end
  assign b = b_is_constant ? constant_b : earlier;

  brds_ram #(.WIDTH(BITS), .DEPTH(brds_accelerator_pkg::VALUES), .ADDRESS(VALUE)) values (
      .clk, .write(x_is_held || result_valid && to_values),
      .write_address(x_is_held ? x_place : y_address[VALUE-1:0]),
      .write_data(x_is_held ? x_held : result), .read(1'b1),
      .read_address(b_is_constant || b_is_read ? a_address[VALUE-1:0] : b_address[VALUE-1:0]),
      .read_data(stored)
  );
  brds_parameter_memory #(
      .WIDTH(SCALE), .DEPTH(brds_accelerator_pkg::SCALES_DEPTH), .ADDRESS(ROW), .NUMBER(2),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/engine/scales.mem"})
  ) scales (.clk, .load_select, .load_address, .load_data, .address(a_address[ROW-1:0]), .data(scale));
  brds_parameter_memory #(
      .WIDTH(BITS), .DEPTH(brds_accelerator_pkg::CONSTANTS_DEPTH), .ADDRESS(CONSTANT), .NUMBER(3),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/engine/constants.mem"})
  ) constants (
      .clk, .load_select, .load_address, .load_data, .address(b_address[CONSTANT-1:0]),
      .data(constant_b)
  );
  brds_lanes #(.FOLDER(FOLDER), .SUM(SUM)) lanes (
      .clk, .rst, .load_select, .load_address, .load_data, .instruction, .start,
      .write(result_valid && to_operands), .write_address(y_address[COLUMN-1:0]),
      .write_data(result[OPERAND-1:0]), .sum, .sum_valid
  );
  brds_delay #(.WIDTH(SUM), .CYCLES(2)) for_its_scale (.clk, .clear(1'b0), .early(sum), .late(late_sum));
  brds_delay #(.CYCLES(2)) for_its_words (.clk, .clear(rst), .early(reads), .late(fetched));

  logic [BITS-1:0] held, slope, offset, plain_b, addend;
  logic [LEFT-1:0] plain_left, left;
  logic [RIGHT-1:0] plain_right, right;
  logic b_is_larger, plain_valid, looked_up, valid;

  brds_tables #(.FOLDER(FOLDER)) tables (
      .clk, .rst, .load_select, .load_address, .load_data, .instruction, .argument(a),
      .argument_valid(fetched && is_table), .held, .slope, .offset, .valid(looked_up)
  );

  always_ff @(posedge clk) begin
    plain_left <= is_matrix ? LEFT'($signed(late_sum)) : LEFT'($signed(a));
    if (is_matrix) plain_right <= RIGHT'($signed(scale));
    else if (is_product) plain_right <= RIGHT'($signed(b));
    else plain_right <= is_maximum ? RIGHT'(1) : RIGHT'($signed(f_constant));
    {plain_b, b_is_larger} <= {b, is_maximum && $signed(b) > $signed(a)};
    {plain_valid, valid} <= {fetched && !is_table, plain_valid || looked_up};
    if (is_table) {left, right, addend} <= {LEFT'($signed(held)), RIGHT'($signed(slope)), offset};
    else begin
      left   <= b_is_larger ? LEFT'($signed(plain_b)) : plain_left;
      right  <= plain_right;
      addend <= is_product || is_maximum ? '0 : plain_b;
    end
    if (rst) {plain_valid, valid} <= '0;
  end

  brds_multiply_add #(.LEFT(LEFT), .RIGHT(RIGHT), .BITS(BITS), .NARROW(OPERAND)) unit (
      .clk, .rst, .left, .right, .addend, .valid, .shift, .is_narrow(to_operands),
      .is_rectified(f_rectified), .result, .result_valid
  );
endmodule
