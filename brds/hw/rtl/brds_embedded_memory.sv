// One engine's share of the Embedded Memory for one matrix: its weights (M_WX or M_WH), their
// relative addresses (M_AdX or M_AdH) with their decoder, and the vector they multiply (M_X or M_H).
// Weights and operands follow gap_address by DECODER_LEVELS + 4 cycles.
module brds_embedded_memory #(
    parameter int BITS           = 16,
    parameter int LANES          = 1,
    parameter int GAP            = 1,
    parameter int DEPTH          = 4,
    parameter int SIZE           = 2,
    parameter int WORDS          = 1,
    parameter int BEAT           = 1,
    parameter int DECODER_LEVELS = 0,
    parameter int SIDE           = 0,  // 0 for x and 1 for h.
    parameter int LOAD_BITS      = 32,
    parameter     WEIGHT_FILE    = "",
    parameter     GAP_FILE       = ""
) (
    input  logic                     clk,
    input  logic [              7:0] load_select,
    input  logic [             31:0] load_address,
    input  logic [    LOAD_BITS-1:0] load_data,
    input  logic                     write,
    input  logic                     write_bank,
    input  logic [         BEAT-1:0] write_address,
    input  logic [   WORDS*BITS-1:0] write_data,
    input  logic                     read_bank,
    input  logic                     read_zero,
    input  logic [$clog2(DEPTH)-1:0] gap_address,
    input  logic                     first_pass,      // DECODER_LEVELS + 1 cycles later.
    input  logic [$clog2(DEPTH)-1:0] weight_address,  // DECODER_LEVELS + 3 cycles later.
    output logic [   LANES*BITS-1:0] weights,
    output logic [   LANES*BITS-1:0] operands
);
  localparam int NEEDED = SIZE > 1 ? $clog2(SIZE) : 1;
  localparam int COLUMN = GAP > NEEDED ? GAP : NEEDED;

  logic [   LANES*GAP-1:0] gaps;
  logic [LANES*COLUMN-1:0] columns;

  brds_parameter_memory #(
      .WIDTH(LANES * BITS), .DEPTH(DEPTH), .NUMBER(SIDE), .LOAD_BITS(LOAD_BITS), .FILE(WEIGHT_FILE)
  ) weight_memory (
      .clk, .load_select, .load_address, .load_data, .address(weight_address), .data(weights)
  );

  brds_parameter_memory #(
      .WIDTH(LANES * GAP), .DEPTH(DEPTH), .NUMBER(2 + SIDE), .LOAD_BITS(LOAD_BITS), .FILE(GAP_FILE)
  ) gap_memory (.clk, .load_select, .load_address, .load_data, .address(gap_address), .data(gaps));

  brds_address_decoder #(
      .LANES(LANES), .GAP(GAP), .SIZE(SIZE), .COLUMN(COLUMN), .LEVELS(DECODER_LEVELS)
  ) decoder (.clk, .gaps, .first_pass, .columns);

  brds_vector_memory #(
      .BITS(BITS), .SIZE(SIZE), .WORDS(WORDS), .LANES(LANES), .COLUMN(COLUMN), .ADDRESS(BEAT)
  ) vector (
      .clk, .write, .write_bank, .write_address, .write_data, .read_bank, .read_zero, .columns,
      .operands
  );
endmodule
