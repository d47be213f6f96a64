// A memory that starts from its file, and that the loader rewrites when it selects NUMBER.
module brds_parameter_memory #(
    parameter int WIDTH     = 1,
    parameter int DEPTH     = 1,
    parameter int ADDRESS   = $clog2(DEPTH),
    parameter int NUMBER    = 0,
    parameter int LOAD_BITS = 32,
    parameter     FILE      = ""
) (
    input  logic                 clk,
    // Each memory takes only the bits that it needs from the loader's shared bus.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [          7:0] load_select,
    input  logic [         31:0] load_address,
    input  logic [LOAD_BITS-1:0] load_data,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [  ADDRESS-1:0] address,
    output logic [    WIDTH-1:0] data
);
  brds_ram #(.WIDTH(WIDTH), .DEPTH(DEPTH), .ADDRESS(ADDRESS), .HAS_FILE(1'b1), .FILE(FILE)) ram (
      .clk,
      .write(load_select[NUMBER]),
      .write_address(load_address[ADDRESS-1:0]),
      .write_data(load_data[WIDTH-1:0]),
      .read(1'b1),
      .read_address(address),
      .read_data(data)
  );
endmodule
