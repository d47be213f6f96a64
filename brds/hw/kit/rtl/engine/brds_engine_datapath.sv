// Does one instruction, a result a cycle: it reads the operands, chooses what is multiplied and
// added, and writes. Where b is a value too, a result takes two cycles, since both share one port.
module brds_engine_datapath #(
    parameter     FOLDER    = ".",
    parameter int ENGINE    = 0,
    parameter int BITS      = 16,
    parameter int LOAD_BITS = 32,
    parameter int ADDRESS   = 1,
    parameter int COUNT     = 1
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic [            8:0] load_select,
    input  logic [           31:0] load_address,
    input  logic [  LOAD_BITS-1:0] load_data,
    input  logic                   start,  // Of the instruction whose fields follow.
    output logic                   done,
    input  logic [            2:0] operation,
    input  logic [            1:0] target,
    input  logic                   rectified,
    input  logic                   b_is_constant,
    input  logic [            5:0] shift,
    input  logic [           31:0] constant,
    input  logic [            4:0] segment_shift,
    input  logic [           31:0] keep,
    input  logic [            5:0] gap_bits,
    input  logic [            5:0] weight_bits,
    input  logic [      COUNT-1:0] length,
    input  logic [  3*ADDRESS-1:0] bases,
    input  logic [  3*ADDRESS-1:0] strides,
    input  logic                   x_write,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [    ADDRESS-1:0] x_address,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [       BITS-1:0] x_word,
    output logic                   push,
    output logic [       BITS-1:0] result
);
  function automatic int index_bits(input int count);
    index_bits = count > 1 ? $clog2(count) : 1;
  endfunction

  localparam int OPERAND = brds_accelerator_pkg::engine_activation_bits(ENGINE);
  localparam int SCALE = brds_accelerator_pkg::SCALE_BITS;
  localparam int WEIGHT = brds_accelerator_pkg::engine_most_weight_bits(ENGINE);
  localparam int SUM = brds_accelerator_pkg::engine_sum_bits(ENGINE);
  localparam int LEFT = SUM > BITS ? SUM : BITS, RIGHT = SCALE > BITS ? SCALE : BITS;
  localparam int VALUES = brds_accelerator_pkg::engine_values(ENGINE), VALUE = index_bits(VALUES);
  localparam int CONSTANTS = brds_accelerator_pkg::engine_constants_depth(ENGINE), CONSTANT = index_bits(CONSTANTS);
  localparam int ROWS = brds_accelerator_pkg::engine_scales_depth(ENGINE), ROW = index_bits(ROWS);
  localparam int OPERANDS = brds_accelerator_pkg::engine_operands(ENGINE), COLUMN = index_bits(OPERANDS);
  localparam bit FITS_PRODUCTS = brds_accelerator_pkg::engine_fits_products(ENGINE) != 0;

  logic is_product, is_maximum, is_table, is_matrix, to_values, to_operands;
  logic [COUNT-1:0] to_read, to_write;
  logic [ADDRESS-1:0] a_address, b_address, y_address;
  logic [6:0] dropped;
  logic reading, b_is_read, reads, sum_valid, result_valid;

  assign reads = reading && (is_matrix ? sum_valid : b_is_constant || b_is_read);
  assign done = result_valid && to_write == COUNT'(1);
  assign push = result_valid && !to_values && !to_operands;

  always_ff @(posedge clk) begin
    b_is_read <= !b_is_read;
    if (reads) begin
      a_address <= a_address + strides[0+:ADDRESS];
      b_address <= b_address + strides[ADDRESS+:ADDRESS];
      {to_read, reading} <= {to_read - 1'b1, to_read != COUNT'(1)};
    end
    if (result_valid) begin
      y_address <= y_address + strides[2*ADDRESS+:ADDRESS];
      to_write  <= to_write - 1'b1;
    end
    if (start) begin
      is_product <= 32'(operation) == brds_accelerator_pkg::OperationProduct;
      is_maximum <= 32'(operation) == brds_accelerator_pkg::OperationMaximum;
      is_table <= 32'(operation) == brds_accelerator_pkg::OperationTable;
      is_matrix <= 32'(operation) == brds_accelerator_pkg::OperationMatrix;
      to_values <= 32'(target) == brds_accelerator_pkg::TargetValues;
      to_operands <= 32'(target) == brds_accelerator_pkg::TargetOperands;
      {y_address, b_address, a_address} <= bases;
      {to_read, to_write} <= {2{length}};
      {reading, b_is_read} <= 2'b10;
    end
    // The lanes hold a weight in the top of its word, so their sums have bits to spare.
    if (!is_matrix) dropped <= 7'(shift);
    else dropped <= FITS_PRODUCTS ? '0 : 7'(shift) + 7'(WEIGHT - 32'(weight_bits));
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

  brds_ram #(.WIDTH(BITS), .DEPTH(VALUES), .ADDRESS(VALUE)) values (
      .clk, .write(x_is_held || result_valid && to_values),
      .write_address(x_is_held ? x_place : y_address[VALUE-1:0]),
      .write_data(x_is_held ? x_held : result), .read(1'b1),
      .read_address(b_is_constant || b_is_read ? a_address[VALUE-1:0] : b_address[VALUE-1:0]),
      .read_data(stored)
  );
  brds_parameter_memory #(
      .WIDTH(SCALE), .DEPTH(ROWS), .ADDRESS(ROW), .NUMBER(2),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/scales.mem"})
  ) scales (.clk, .load_select, .load_address, .load_data, .address(a_address[ROW-1:0]), .data(scale));
  brds_parameter_memory #(
      .WIDTH(BITS), .DEPTH(CONSTANTS), .ADDRESS(CONSTANT), .NUMBER(3),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/constants.mem"})
  ) constants (
      .clk, .load_select, .load_address, .load_data, .address(b_address[CONSTANT-1:0]),
      .data(constant_b)
  );
  brds_engine_lanes #(
      .FOLDER(FOLDER), .ENGINE(ENGINE), .LOAD_BITS(LOAD_BITS), .SUM(SUM), .WEIGHT(WEIGHT), .OPERAND(OPERAND),
      .COLUMN(COLUMN), .COUNT(COUNT)
  ) lanes (
      .clk, .rst, .load_select, .load_address, .load_data, .first_line(constant), .keep, .gap_bits,
      .weight_bits, .shift, .rows(length), .stop(start),
      .start(start && 32'(operation) == brds_accelerator_pkg::OperationMatrix),
      .write(result_valid && to_operands), .write_address(y_address[COLUMN-1:0]),
      .write_data(result[OPERAND-1:0]), .sum, .sum_valid
  );
  brds_delay #(.WIDTH(SUM), .CYCLES(2)) for_its_scale (.clk, .clear(1'b0), .early(sum), .late(late_sum));
  brds_delay #(.CYCLES(2)) for_its_words (.clk, .clear(rst), .early(reads), .late(fetched));

  logic [BITS-1:0] held, slope, offset, plain_b, addend;
  logic [LEFT-1:0] plain_left, left;
  logic [RIGHT-1:0] plain_right, right;
  logic b_is_larger, plain_valid, looked_up, valid;

  brds_engine_tables #(
      .FOLDER(FOLDER), .BITS(BITS), .LOAD_BITS(LOAD_BITS),
      .DEPTH(brds_accelerator_pkg::engine_tables_depth(ENGINE)),
      .SEGMENTS(brds_accelerator_pkg::engine_segments(ENGINE))
  ) tables (
      .clk, .rst, .load_select, .load_address, .load_data, .segment_shift, .middle(constant), .argument(a),
      .argument_valid(fetched && is_table), .held, .slope, .offset, .valid(looked_up)
  );

  always_ff @(posedge clk) begin
    plain_left <= is_matrix ? LEFT'($signed(late_sum)) : LEFT'($signed(a));
    if (is_matrix) plain_right <= RIGHT'($signed(scale));
    else if (is_product) plain_right <= RIGHT'($signed(b));
    else plain_right <= is_maximum ? RIGHT'(1) : constant[RIGHT-1:0];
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

  brds_multiply_add #(
      .LEFT(LEFT), .RIGHT(RIGHT), .BITS(BITS), .NARROW(OPERAND),
      .FLOORS(brds_accelerator_pkg::engine_floors(ENGINE) != 0),
      .WRAPS(brds_accelerator_pkg::engine_wraps(ENGINE) != 0)
  ) unit (
      .clk, .rst, .left, .right, .addend, .valid, .shift(dropped), .is_narrow(to_operands),
      .is_rectified(rectified), .result, .result_valid
  );
endmodule
