// Goes through the program and its loops. While one instruction runs, the next is fetched and its
// addresses for this iteration are worked out, which is always done in time.
module brds_engine_controller #(
    parameter               FOLDER      = ".",
    parameter int           LOAD_BITS   = 32,
    parameter int           ADDRESS     = 1,
    parameter int           DEPTH       = 1,
    parameter int           OPENING     = 0,
    parameter int           COUNT       = 1,  // The bits of a length.
    parameter int           ITERATION   = 1,
    parameter logic [167:0] FIELD_BITS  = {21{8'd1}}  // A byte for each, with the first lowest.
) (
    input  logic                 clk,
    input  logic                 rst,
    input  logic [          8:0] load_select,
    input  logic [         31:0] load_address,
    input  logic [LOAD_BITS-1:0] load_data,
    input  logic                 begins,           // A step.
    input  logic                 is_new_sequence,
    output logic                 finishes,
    output logic                 start,            // Of the instruction whose fields follow.
    input  logic                 done,
    output logic [          2:0] operation,
    output logic [          1:0] target,
    output logic                 rectified,
    output logic                 b_is_constant,
    output logic [          5:0] shift,
    output logic [         31:0] constant,
    output logic [          4:0] segment_shift,
    output logic [         31:0] keep,
    output logic [          5:0] gap_bits,
    output logic [          5:0] weight_bits,
    output logic [    COUNT-1:0] length,
    output logic [3*ADDRESS-1:0] bases,            // These two are {y, b, a}.
    output logic [3*ADDRESS-1:0] strides
);
  localparam int FIELDS = 21;
  localparam logic [FIELDS-1:0] IS_SIGNED = 21'b110_110_110_000000_100000;

  function automatic int bits_before(input int field);
    bits_before = 0;
    for (int n = 0; n < field; n++) bits_before += 32'(FIELD_BITS[8*n+:8]);
  endfunction

  localparam int INSTRUCTION = bits_before(FIELDS);
  localparam int PLACE = $clog2(DEPTH + 1), LINE = DEPTH > 1 ? $clog2(DEPTH) : 1;
  localparam int FETCH = 6;  // The cycles from a place to its instruction's addresses.

  logic [PLACE-1:0] place, loop_start;
  logic [INSTRUCTION-1:0] upcoming;

  brds_parameter_memory #(
      .WIDTH(INSTRUCTION), .DEPTH(DEPTH), .ADDRESS(LINE), .NUMBER(0), .LOAD_BITS(LOAD_BITS),
      .FILE({FOLDER, "/program.mem"})
  ) memory (.clk, .load_select, .load_address, .load_data, .address(place[LINE-1:0]), .data(upcoming));

  // Each field is extended to 32 bits, of which synthesis keeps only those that are needed.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [32*FIELDS-1:0] fields;
  logic [31:0] next_operation, next_target, next_rectified, next_b_is_constant, next_shift, next_constant;
  logic [31:0] next_segment_shift, next_keep, next_gap_bits, next_weight_bits, next_length, next_repeats;
  logic [3*96-1:0] next_ports;  // The first address, the stride and the step of a, b and y.
  /* verilator lint_on UNUSEDSIGNAL */
  assign {
    next_ports, next_repeats, next_length, next_weight_bits, next_gap_bits, next_keep, next_segment_shift,
    next_constant, next_shift, next_b_is_constant, next_rectified, next_target, next_operation
  } = fields;

  genvar f;
  generate
    for (f = 0; f < FIELDS; f++) begin : g_field
      localparam int FIRST = bits_before(f), WIDTH = bits_before(f + 1) - FIRST;
      assign fields[32*f+:32] = 32'({{32{IS_SIGNED[f] && upcoming[FIRST+WIDTH-1]}}, upcoming[FIRST+:WIDTH]});
    end
  endgenerate

  logic [ITERATION-1:0] iteration, repeats;
  logic [3*ADDRESS-1:0] steps, moved, next_bases;
  logic [FETCH-1:0] fetching;
  logic launch, is_in_a_loop, ends_a_loop, is_last;

  assign repeats = next_repeats[ITERATION-1:0];
  assign launch = fetching[FETCH-1] || done && !is_last;
  assign finishes = done && is_last;

  always_ff @(posedge clk) begin
    for (int n = 0; n < 3; n++) begin
      steps[n*ADDRESS+:ADDRESS] <= next_ports[96*n+64+:ADDRESS];
      moved[n*ADDRESS+:ADDRESS] <= steps[n*ADDRESS+:ADDRESS] * ADDRESS'(iteration);
      next_bases[n*ADDRESS+:ADDRESS] <= next_ports[96*n+:ADDRESS] + moved[n*ADDRESS+:ADDRESS];
      if (launch) strides[n*ADDRESS+:ADDRESS] <= next_ports[96*n+32+:ADDRESS];
    end
    {is_in_a_loop, ends_a_loop} <= {repeats == '0, repeats == iteration + 1'b1};
    {fetching, start} <= {fetching[FETCH-2:0], begins, launch};
    if (launch) begin
      {operation, target} <= {next_operation[2:0], next_target[1:0]};
      {rectified, b_is_constant} <= {next_rectified[0], next_b_is_constant[0]};
      {shift, constant, segment_shift} <= {next_shift[5:0], next_constant, next_segment_shift[4:0]};
      {keep, gap_bits, weight_bits} <= {next_keep, next_gap_bits[5:0], next_weight_bits[5:0]};
      {length, bases} <= {next_length[COUNT-1:0], next_bases};
      is_last <= ends_a_loop && place == PLACE'(DEPTH - 1);
      if (is_in_a_loop) place <= place + 1'b1;
      else if (ends_a_loop) {place, loop_start, iteration} <= {{2{place + 1'b1}}, ITERATION'(0)};
      else {place, iteration} <= {loop_start, iteration + 1'b1};
    end
    if (begins) begin
      {place, loop_start} <= {2{is_new_sequence ? PLACE'(0) : PLACE'(OPENING)}};
      iteration <= '0;
    end
    if (rst) {fetching, start} <= '0;
  end
endmodule
