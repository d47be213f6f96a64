// One engine's share of the Embedded Memory for one matrix: its weights (M_WX or M_WH), their
// relative addresses (M_AdX or M_AdH) with their decoder, and the vector they multiply (M_X or M_H).
// Weights and operands follow `address` by LATENCY cycles, which is at least $clog2(LANES) + 6.
module brds_embedded_memory #(
    parameter int BITS        = 16,
    parameter int LANES       = 1,
    parameter int GAP         = 1,
    parameter int DEPTH       = 4,
    parameter bit ONE_PASS    = 0,
    parameter int SIZE        = 2,
    parameter int COLUMN      = 1,
    parameter int WORDS       = 1,
    parameter int BEAT        = 1,
    parameter int LATENCY     = 6,
    parameter int SIDE        = 0,  // 0 for x and 1 for h.
    parameter int LOAD_BITS   = 32,
    parameter int ENGINE      = 0,
    parameter     FOLDER      = "."
) (
    input  logic                     clk,
    input  logic [              8:0] load_select,
    input  logic [             15:0] load_engine,
    input  logic [             31:0] load_address,
    input  logic [    LOAD_BITS-1:0] load_data,
    input  logic                     write,
    input  logic                     write_half,
    input  logic [         BEAT-1:0] write_beat,
    input  logic [   WORDS*BITS-1:0] write_data,
    input  logic                     read_half,
    input  logic                     read_zero,
    input  logic                     peek,         // Lane 0 reads peek_column instead of its own.
    input  logic [       COLUMN-1:0] peek_column,
    input  logic [$clog2(DEPTH)-1:0] address,
    input  logic                     first_pass,
    output logic [   LANES*BITS-1:0] weights,
    output logic [   LANES*BITS-1:0] operands
);
  localparam int ADDRESS = $clog2(DEPTH);
  localparam logic [7:0] LETTER = SIDE == 0 ? "x" : "h";
  localparam int AT_COLUMNS = LATENCY - ((WORDS & (WORDS - 1)) == 0 ? 2 : 3);
  localparam int AT_GAP_ADDRESS = AT_COLUMNS - $clog2(LANES) - 3;

  logic decoding_first;
  logic [ADDRESS-1:0] gap_address, weight_address;
  logic [LANES*GAP-1:0] gaps;
  logic [LANES*COLUMN-1:0] decoded, columns;

  // Addresses wait here, where they are narrow. Synthesis shares these among the engines.
  brds_delay #(.WIDTH(ADDRESS), .CYCLES(AT_GAP_ADDRESS)) to_gaps (
      .clk, .clear(1'b0), .early(address), .late(gap_address)
  );
  brds_delay #(.WIDTH(ADDRESS), .CYCLES(LATENCY - 2 - AT_GAP_ADDRESS)) to_weights (
      .clk, .clear(1'b0), .early(gap_address), .late(weight_address)
  );
  brds_delay #(.WIDTH(1), .CYCLES(AT_COLUMNS - 2)) to_decoder (
      .clk, .clear(1'b0), .early(first_pass), .late(decoding_first)
  );

  brds_engine_memory #(
      .WIDTH(LANES * BITS), .DEPTH(DEPTH), .NUMBER(SIDE), .ENGINE(ENGINE), .LOAD_BITS(LOAD_BITS),
      .STEM({FOLDER, "/w", LETTER})
  ) weight_memory (
      .clk, .load_select, .load_engine, .load_address, .load_data, .address(weight_address), .data(weights)
  );

  brds_engine_memory #(
      .WIDTH(LANES * GAP), .DEPTH(DEPTH), .NUMBER(2 + SIDE), .ENGINE(ENGINE), .LOAD_BITS(LOAD_BITS),
      .STEM({FOLDER, "/ad", LETTER})
  ) gap_memory (.clk, .load_select, .load_engine, .load_address, .load_data, .address(gap_address), .data(gaps));

  brds_address_decoder #(.LANES(LANES), .GAP(GAP), .COLUMN(COLUMN), .ONE_PASS(ONE_PASS)) decoder (
      .clk, .gaps, .first_pass(decoding_first), .columns(decoded)
  );
  assign columns = peek ? decoded >> COLUMN << COLUMN | (LANES * COLUMN)'(peek_column) : decoded;

  brds_vector_memory #(
      .BITS(BITS), .SIZE(SIZE), .WORDS(WORDS), .LANES(LANES), .COLUMN(COLUMN), .BEAT(BEAT)
  ) vector (
      .clk, .write, .write_half, .write_beat, .write_data, .read_half, .read_zero, .columns,
      .operands
  );
endmodule
