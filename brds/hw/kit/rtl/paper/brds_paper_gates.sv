// Every engine's memories and Gate module on the paper's datapath. A unit's four slots take turns,
// and z follows a row's last address by AT_OPERANDS + TREE_LEVELS + 4 cycles.
module brds_paper_gates #(
    parameter int LAYER        = 0,
    parameter int BITS         = 16,
    parameter int ENGINES      = 1,
    parameter int UNITS        = 1,
    parameter int SECOND_UNITS = 0,
    parameter int UNIT         = 1,
    parameter int DEPTH        = 4,
    parameter int X_WORDS      = 1,
    parameter int H_WORDS      = 1,
    parameter int X_BEAT       = 1,
    parameter int H_BEAT       = 1,
    parameter int H_COLUMN     = 1,
    parameter int AT_OPERANDS  = 6,
    parameter int TREE_LEVELS  = 1,
    parameter int LOAD_BITS    = 32,
    parameter     FOLDER       = "."
) (
    input  logic                     clk,
    input  logic [              8:0] load_select,
    input  logic [             15:0] load_engine,
    input  logic [             31:0] load_address,
    input  logic [    LOAD_BITS-1:0] load_data,
    input  logic [$clog2(DEPTH)-1:0] address,
    input  logic                     first_pass,
    input  logic [         UNIT-1:0] summed_unit,  // AT_OPERANDS + TREE_LEVELS + 1 cycles later.
    input  logic                     second,
    input  logic                     x_read_half,
    input  logic                     x_write,
    input  logic                     x_write_half,
    input  logic [       X_BEAT-1:0] x_write_beat,
    input  logic [ X_WORDS*BITS-1:0] x_write_data,
    input  logic                     h_read_half,
    input  logic                     h_read_zero,
    input  logic                     h_write,
    input  logic                     h_write_half,
    input  logic [       H_BEAT-1:0] h_write_beat,
    input  logic [ H_WORDS*BITS-1:0] h_write_data,
    input  logic                     peek,         // The first lane of h reads peek_column.
    input  logic [     H_COLUMN-1:0] peek_column,
    output logic [         BITS-1:0] peeked,
    output logic [ ENGINES*BITS-1:0] z
);
  localparam int LANES_X = brds_accelerator_pkg::lanes_x(LAYER), LANES_H = brds_accelerator_pkg::lanes_h(LAYER);
  localparam int INPUT_SIZE = brds_accelerator_pkg::input_size(LAYER);
  localparam int X_COLUMN = INPUT_SIZE > 1 ? $clog2(INPUT_SIZE) : 1;
  localparam int BIASES = 4 * (UNITS + SECOND_UNITS), BIAS = $clog2(BIASES);
  localparam bit ONE_PASS = DEPTH == BIASES;

  logic summing_first;
  logic [1:0] slot;
  logic [BIAS-1:0] bias_row;

  brds_delay #(.WIDTH(3), .CYCLES(AT_OPERANDS + TREE_LEVELS + 1)) to_accumulator (
      .clk, .clear(1'b0), .early({first_pass, address[1:0]}), .late({summing_first, slot})
  );
  assign bias_row = BIAS'({summed_unit, slot}) + (second ? BIAS'(4 * UNITS) : '0);

  genvar q;
  generate
    for (q = 0; q < ENGINES; q++) begin : g_engine
      logic [LANES_X*BITS-1:0] x_weights, x_operands;
      logic [LANES_H*BITS-1:0] h_weights, h_operands;
      logic [BITS-1:0] bias;

      brds_embedded_memory #(
          .BITS(BITS), .DEPTH(DEPTH), .ONE_PASS(ONE_PASS), .LATENCY(AT_OPERANDS), .LOAD_BITS(LOAD_BITS),
          .SIDE(0), .LANES(LANES_X), .GAP(brds_accelerator_pkg::gap_bits_x(LAYER)), .SIZE(INPUT_SIZE),
          .COLUMN(X_COLUMN), .WORDS(X_WORDS), .BEAT(X_BEAT), .ENGINE(q), .FOLDER(FOLDER)
      ) x_side (
          .clk, .load_select, .load_engine, .load_address, .load_data, .address, .first_pass,
          .read_half(x_read_half), .read_zero(1'b0), .peek(1'b0), .peek_column({X_COLUMN{1'b0}}),
          .write(x_write), .write_half(x_write_half), .write_beat(x_write_beat),
          .write_data(x_write_data), .weights(x_weights), .operands(x_operands)
      );

      brds_embedded_memory #(
          .BITS(BITS), .DEPTH(DEPTH), .ONE_PASS(ONE_PASS), .LATENCY(AT_OPERANDS), .LOAD_BITS(LOAD_BITS),
          .SIDE(1), .LANES(LANES_H), .GAP(brds_accelerator_pkg::gap_bits_h(LAYER)),
          .SIZE(brds_accelerator_pkg::hidden_size(LAYER)), .COLUMN(H_COLUMN), .WORDS(H_WORDS),
          .BEAT(H_BEAT), .ENGINE(q), .FOLDER(FOLDER)
      ) h_side (
          .clk, .load_select, .load_engine, .load_address, .load_data, .address, .first_pass,
          .read_half(h_read_half), .read_zero(h_read_zero), .peek(q == 0 && peek), .peek_column,
          .write(h_write), .write_half(h_write_half), .write_beat(h_write_beat),
          .write_data(h_write_data), .weights(h_weights), .operands(h_operands)
      );

      brds_engine_memory #(
          .WIDTH(BITS), .DEPTH(BIASES), .NUMBER(4), .ENGINE(q), .LOAD_BITS(LOAD_BITS), .STEM({FOLDER, "/b"})
      ) bias_memory (.clk, .load_select, .load_engine, .load_address, .load_data, .address(bias_row), .data(bias));

      brds_gate #(
          .BITS(BITS), .NEAREST(brds_accelerator_pkg::NEAREST), .WRAP(brds_accelerator_pkg::WRAP),
          .LANES_X(LANES_X), .LANES_H(LANES_H), .SHIFT_X(brds_accelerator_pkg::shift_x(LAYER)),
          .SHIFT_H(brds_accelerator_pkg::shift_h(LAYER)),
          .SHIFT_P(brds_accelerator_pkg::second_shift(LAYER)), .TREE_LEVELS(TREE_LEVELS)
      ) gate (
          .clk, .weights({h_weights, x_weights}), .operands({h_operands, x_operands}), .second,
          .first_pass(ONE_PASS || summing_first), .bias, .z(z[q*BITS+:BITS])
      );
    end
  endgenerate

  assign peeked = g_engine[0].h_operands[0+:BITS];
endmodule
