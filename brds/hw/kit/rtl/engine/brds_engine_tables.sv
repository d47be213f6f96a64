// Holds an argument within its table's reach, and finds its segment's slope and offset.
module brds_engine_tables #(
    parameter     FOLDER    = ".",
    parameter int BITS      = 16,
    parameter int LOAD_BITS = 32,
    parameter int DEPTH     = 2,
    parameter int SEGMENTS  = 2
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic [            8:0] load_select,
    input  logic [           31:0] load_address,
    input  logic [  LOAD_BITS-1:0] load_data,
    input  logic [            4:0] segment_shift,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [           31:0] middle,  // The entry that an argument of 0 has.
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [       BITS-1:0] argument,
    input  logic                   argument_valid,
    output logic [       BITS-1:0] held,
    output logic [       BITS-1:0] slope,
    output logic [       BITS-1:0] offset,
    output logic                   valid
);
  localparam int ENTRY = DEPTH > 1 ? $clog2(DEPTH) : 1, HALF = $clog2(SEGMENTS) - 1;

  logic [BITS-1:0] lowest, given, inside_reach;
  logic [ENTRY-1:0] segment, entry;
  logic is_outside;

  always_ff @(posedge clk) begin
    lowest <= {BITS{1'b1}} << HALF << segment_shift;
    {given, is_outside} <= {argument, ((argument ^ {BITS{argument[BITS-1]}}) & lowest) != '0};
    inside_reach <= !is_outside ? given : given[BITS-1] ? lowest : ~lowest;
    segment <= ENTRY'(32'($signed(inside_reach)) >>> segment_shift);
    entry <= segment + middle[ENTRY-1:0];
  end

  brds_parameter_memory #(
      .WIDTH(2 * BITS), .DEPTH(DEPTH), .ADDRESS(ENTRY), .NUMBER(4),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/tables.mem"})
  ) memory (.clk, .load_select, .load_address, .load_data, .address(entry), .data({slope, offset}));
  brds_delay #(.WIDTH(BITS), .CYCLES(4)) beside (.clk, .clear(1'b0), .early(inside_reach), .late(held));
  brds_delay #(.CYCLES(6)) for_all (.clk, .clear(rst), .early(argument_valid), .late(valid));
endmodule
