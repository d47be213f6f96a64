// One engine's own parameter memory. It starts from the file STEM_qENGINE.mem, and the loader
// rewrites it when it selects both NUMBER and ENGINE.
module brds_engine_memory #(
    parameter int WIDTH     = 1,
    parameter int DEPTH     = 1,
    parameter int ADDRESS   = $clog2(DEPTH),
    parameter int NUMBER    = 0,
    parameter int ENGINE    = 0,
    parameter int LOAD_BITS = 32,
    parameter     STEM      = ""
) (
    input  logic                 clk,
    input  logic [          8:0] load_select,
    input  logic [         15:0] load_engine,
    input  logic [         31:0] load_address,
    input  logic [LOAD_BITS-1:0] load_data,
    input  logic [  ADDRESS-1:0] address,
    output logic [    WIDTH-1:0] data
);
  localparam int DIGITS = ENGINE > 999 ? 4 : ENGINE > 99 ? 3 : ENGINE > 9 ? 2 : 1;
  localparam logic [8*DIGITS-1:0] NAME = (8 * DIGITS)'({
    8'(48 + ENGINE / 1000), 8'(48 + ENGINE / 100 % 10), 8'(48 + ENGINE / 10 % 10), 8'(48 + ENGINE % 10)
  });

  brds_parameter_memory #(
      .WIDTH(WIDTH), .DEPTH(DEPTH), .ADDRESS(ADDRESS), .NUMBER(NUMBER), .LOAD_BITS(LOAD_BITS),
      .FILE({STEM, "_q", NAME, ".mem"})
  ) memory (
      .clk, .load_select(load_engine == 16'(ENGINE) ? load_select : 9'd0), .load_address, .load_data,
      .address, .data
  );
endmodule
