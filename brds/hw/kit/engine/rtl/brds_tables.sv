// Holds an argument within its table's reach, and finds its segment's slope and offset.
module brds_tables #(
    parameter     FOLDER      = ".",
    parameter int BITS        = brds_accelerator_pkg::BITS,  // These are not to be set.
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
    input  logic [       BITS-1:0] argument,
    input  logic                   argument_valid,
    output logic [       BITS-1:0] held,
    output logic [       BITS-1:0] slope,
    output logic [       BITS-1:0] offset,
    output logic                   valid
);
  localparam int ENTRY = brds_accelerator_pkg::TABLES_ADDRESS_BITS;
  localparam int HALF = $clog2(brds_accelerator_pkg::SEGMENTS) - 1;

  // Fields of the instruction. Each is as wide as any of its uses needs.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [brds_accelerator_pkg::SEGMENT_SHIFT_FIELD_BITS-1:0] f_segment_shift;
  logic [brds_accelerator_pkg::CONSTANT_FIELD_BITS-1:0] f_constant;
  /* verilator lint_on UNUSEDSIGNAL */
  assign f_segment_shift = instruction[brds_accelerator_pkg::SEGMENT_SHIFT_AT+:brds_accelerator_pkg::SEGMENT_SHIFT_FIELD_BITS];
  assign f_constant = instruction[brds_accelerator_pkg::CONSTANT_AT+:brds_accelerator_pkg::CONSTANT_FIELD_BITS];

  logic [4:0] segment_shift;
  logic [BITS-1:0] lowest, given, inside_reach;
  logic [ENTRY-1:0] segment, entry;
  logic is_outside;
  assign segment_shift = 5'(f_segment_shift);

  always_ff @(posedge clk) begin
    lowest <= {BITS{1'b1}} << HALF << segment_shift;
    {given, is_outside} <= {argument, ((argument ^ {BITS{argument[BITS-1]}}) & lowest) != '0};
    inside_reach <= !is_outside ? given : given[BITS-1] ? lowest : ~lowest;
    segment <= ENTRY'(32'($signed(inside_reach)) >>> segment_shift);
    entry <= segment + ENTRY'($signed(f_constant));
  end

  brds_parameter_memory #(
      .WIDTH(2 * BITS), .DEPTH(brds_accelerator_pkg::TABLES_DEPTH), .ADDRESS(ENTRY), .NUMBER(4),
      .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/engine/tables.mem"})
  ) memory (.clk, .load_select, .load_address, .load_data, .address(entry), .data({slope, offset}));
  brds_delay #(.WIDTH(BITS), .CYCLES(4)) beside (.clk, .clear(1'b0), .early(inside_reach), .late(held));
  brds_delay #(.CYCLES(6)) for_all (.clk, .clear(rst), .early(argument_valid), .late(valid));
endmodule
