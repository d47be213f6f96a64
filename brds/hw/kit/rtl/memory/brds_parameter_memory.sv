// A memory that starts from its file, and that the loader rewrites when it selects NUMBER.
// Data follows its address by 2 cycles.
module brds_parameter_memory #(
    parameter int WIDTH     = 1,
    parameter int DEPTH     = 1,
    parameter int ADDRESS   = $clog2(DEPTH),
    parameter int NUMBER    = 0,
    parameter int LOAD_BITS = 32,
    parameter     FILE      = "",
    parameter int SPARE     = 0
) (
    input  logic                 clk,
    // Each memory takes only the bits that it needs from the loader's shared bus.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [          8:0] load_select,
    input  logic [         31:0] load_address,
    input  logic [LOAD_BITS-1:0] load_data,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [  ADDRESS-1:0] address,
    output logic [    WIDTH-1:0] data
);
  localparam bit IN_BLOCK = DEPTH > 64;

  logic [ADDRESS-1:0] read_address;
  logic [  WIDTH-1:0] read_data;

  // A block RAM's data comes late in its cycle. In LUTs, the narrower address takes the register.
  brds_delay #(.WIDTH(ADDRESS), .CYCLES(IN_BLOCK ? 0 : 1)) before_luts (
      .clk, .clear(1'b0), .early(address), .late(read_address)
  );
  brds_ram #(
      .WIDTH(WIDTH), .DEPTH(DEPTH), .ADDRESS(ADDRESS), .IN_BLOCK(IN_BLOCK), .HAS_FILE(1'b1),
      .FILE(FILE), .SPARE(SPARE)
  ) ram (
      .clk, .write(load_select[NUMBER]), .write_address(load_address[ADDRESS-1:0]),
      .write_data(load_data[WIDTH-1:0]), .read(1'b1), .read_address, .read_data
  );
  brds_delay #(.WIDTH(WIDTH), .CYCLES(IN_BLOCK ? 1 : 0)) after_block (
      .clk, .clear(1'b0), .early(read_data), .late(data)
  );
endmodule
