// Goes through the program and its loops. While one instruction runs, the next is fetched and its
// addresses for this iteration are worked out, which is always done in time.
module brds_controller #(
    parameter     FOLDER      = ".",
    parameter int LOAD_BITS   = brds_accelerator_pkg::LOAD_BITS,  // These are not to be set.
    parameter int ADDRESS     = brds_accelerator_pkg::ADDRESS_BITS,
    parameter int INSTRUCTION = brds_accelerator_pkg::INSTRUCTION_BITS
) (
    input  logic                   clk,
    input  logic                   rst,
    input  logic [            8:0] load_select,
    input  logic [           31:0] load_address,
    input  logic [  LOAD_BITS-1:0] load_data,
    input  logic                   begins,           // A step.
    input  logic                   is_new_sequence,
    output logic [INSTRUCTION-1:0] instruction,
    output logic [  3*ADDRESS-1:0] bases,            // {y, b, a}
    output logic                   start,
    input  logic                   done
);
  localparam int DEPTH = brds_accelerator_pkg::PROGRAM_DEPTH, PLACE = $clog2(DEPTH + 1);
  localparam int ITERATION = brds_accelerator_pkg::REPEATS_FIELD_BITS;
  localparam int FETCH = 6;  // The cycles from a place to its instruction's addresses.

  logic [PLACE-1:0] place, loop_start;
  logic [ITERATION-1:0] iteration, repeats;
  logic [INSTRUCTION-1:0] upcoming;
  logic [3*ADDRESS-1:0] firsts, steps, held_steps, moved, upcoming_bases;
  logic [FETCH-1:0] fetching;
  logic launch, is_in_a_loop, ends_a_loop, is_last;

  // Fields of the instruction. Each is as wide as any of its uses needs.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [brds_accelerator_pkg::REPEATS_FIELD_BITS-1:0] f_repeats;
  logic [brds_accelerator_pkg::Y_FIELD_BITS-1:0] f_y;
  logic [brds_accelerator_pkg::B_FIELD_BITS-1:0] f_b;
  logic [brds_accelerator_pkg::A_FIELD_BITS-1:0] f_a;
  logic [brds_accelerator_pkg::Y_STEP_FIELD_BITS-1:0] f_y_step;
  logic [brds_accelerator_pkg::B_STEP_FIELD_BITS-1:0] f_b_step;
  logic [brds_accelerator_pkg::A_STEP_FIELD_BITS-1:0] f_a_step;
  /* verilator lint_on UNUSEDSIGNAL */
  assign f_repeats = upcoming[brds_accelerator_pkg::REPEATS_AT+:brds_accelerator_pkg::REPEATS_FIELD_BITS];
  assign f_y = upcoming[brds_accelerator_pkg::Y_AT+:brds_accelerator_pkg::Y_FIELD_BITS];
  assign f_b = upcoming[brds_accelerator_pkg::B_AT+:brds_accelerator_pkg::B_FIELD_BITS];
  assign f_a = upcoming[brds_accelerator_pkg::A_AT+:brds_accelerator_pkg::A_FIELD_BITS];
  assign f_y_step = upcoming[brds_accelerator_pkg::Y_STEP_AT+:brds_accelerator_pkg::Y_STEP_FIELD_BITS];
  assign f_b_step = upcoming[brds_accelerator_pkg::B_STEP_AT+:brds_accelerator_pkg::B_STEP_FIELD_BITS];
  assign f_a_step = upcoming[brds_accelerator_pkg::A_STEP_AT+:brds_accelerator_pkg::A_STEP_FIELD_BITS];

  brds_parameter_memory #(
      .WIDTH(INSTRUCTION), .DEPTH(DEPTH), .ADDRESS(brds_accelerator_pkg::PROGRAM_ADDRESS_BITS),
      .NUMBER(0), .LOAD_BITS(LOAD_BITS), .FILE({FOLDER, "/engine/program.mem"})
  ) memory (
      .clk, .load_select, .load_address, .load_data,
      .address(place[brds_accelerator_pkg::PROGRAM_ADDRESS_BITS-1:0]), .data(upcoming)
  );

  assign repeats = ITERATION'(f_repeats);
  assign firsts = {
    ADDRESS'(f_y),
    ADDRESS'(f_b),
    ADDRESS'(f_a)
  };
  assign steps = {
    ADDRESS'($signed(f_y_step)),
    ADDRESS'($signed(f_b_step)),
    ADDRESS'($signed(f_a_step))
  };
  assign launch = fetching[FETCH-1] || done && !is_last;

  always_ff @(posedge clk) begin
    held_steps <= steps;
    for (int n = 0; n < 3; n++) begin
      moved[n*ADDRESS+:ADDRESS] <= held_steps[n*ADDRESS+:ADDRESS] * ADDRESS'(iteration);
      upcoming_bases[n*ADDRESS+:ADDRESS] <= firsts[n*ADDRESS+:ADDRESS] + moved[n*ADDRESS+:ADDRESS];
    end
    {is_in_a_loop, ends_a_loop} <= {repeats == '0, repeats == iteration + 1'b1};
    {fetching, start} <= {fetching[FETCH-2:0], begins, launch};
    if (launch) begin
      {instruction, bases} <= {upcoming, upcoming_bases};
      is_last <= ends_a_loop && place == PLACE'(DEPTH - 1);
      if (is_in_a_loop) place <= place + 1'b1;
      else if (ends_a_loop) {place, loop_start, iteration} <= {{2{place + 1'b1}}, ITERATION'(0)};
      else {place, iteration} <= {loop_start, iteration + 1'b1};
    end
    if (begins) begin
      {place, loop_start} <= {2{is_new_sequence ? PLACE'(0) : PLACE'(brds_accelerator_pkg::OPENING)}};
      iteration <= '0;
    end
    if (rst) {fetching, start} <= '0;
  end
endmodule
