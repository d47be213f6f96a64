// Programmed engine number ENGINE, between two streams of a word a beat. A step's inputs are stored,
// its program runs, and the next step waits until its outputs have gone. docs/engine.md has the rules.
module brds_engine #(
    parameter     FOLDER    = ".",
    parameter int ENGINE    = 0,
    parameter int BITS      = 16,
    parameter int LOAD_BITS = 32
) (
    input  logic                 clk,
    input  logic                 rst,
    input  logic [          8:0] load_select,
    input  logic [         31:0] load_address,
    input  logic [LOAD_BITS-1:0] load_data,
    input  logic [     BITS-1:0] x_word,
    input  logic [          1:0] x_ends,     // {sequence, packet}, as of a step's last word.
    input  logic                 x_is_kept,  // If not, the word of the step before stays.
    input  logic                 x_runs,     // If not, the step is only stored.
    input  logic                 x_valid,
    output logic                 x_ready,
    output logic                 x_is_last,  // Of a step.
    output logic [     BITS-1:0] y_word,
    output logic [          1:0] y_ends,     // With every word of a step.
    output logic                 y_valid,
    input  logic                 y_ready,
    output logic                 y_is_last,
    output logic                 idle
);
  localparam int ADDRESS = brds_accelerator_pkg::engine_address_bits(ENGINE);
  localparam int COUNT = brds_accelerator_pkg::engine_length_field_bits(ENGINE);
  localparam int INPUTS = brds_accelerator_pkg::engine_inputs(ENGINE);
  localparam int INPUT_AT = brds_accelerator_pkg::engine_input_at(ENGINE);
  localparam int OUTPUTS = brds_accelerator_pkg::engine_outputs(ENGINE), SENT = $clog2(OUTPUTS + 1);
  localparam bit FEEDS_ANOTHER = brds_accelerator_pkg::engine_feeds_another(ENGINE) != 0;

  typedef enum logic [1:0] {
    StIdle,
    StInput,
    StRunning,
    StGiving
  } state_e;
  state_e state;

  logic [BITS-1:0] result;
  logic [ADDRESS-1:0] x_address;
  logic [SENT-1:0] sent;
  logic x_taken, y_taken, begins, finishes, push, queued, may_give;

  assign {idle, x_ready} = {state == StIdle, state == StInput};
  assign {x_taken, y_taken} = {x_valid && x_ready, y_valid && y_ready};
  assign x_is_last = x_address == ADDRESS'(INPUT_AT + INPUTS - 1);
  assign y_is_last = sent == SENT'(OUTPUTS - 1);
  assign begins = x_taken && x_is_last && x_runs;
  // Another engine gets all its inputs in one run, so that it is free until then.
  assign may_give = !FEEDS_ANOTHER || state == StGiving;
  assign y_valid = queued && may_give;

  always_ff @(posedge clk) begin
    case (state)
      StIdle: if (x_valid) state <= StInput;
      StInput: if (x_taken && x_is_last) state <= x_runs ? StRunning : StIdle;
      StRunning: if (finishes) state <= StGiving;
      default: if (y_taken && y_is_last) state <= StIdle;
    endcase
    if (x_taken) x_address <= x_address + 1'b1;
    if (y_taken) sent <= sent + 1'b1;
    if (idle) {x_address, sent} <= {ADDRESS'(INPUT_AT), SENT'(0)};
    if (begins) y_ends <= x_ends;
    if (rst) begin
      state  <= StIdle;
      y_ends <= 2'b10;
    end
  end

  logic [31:0] constant, keep;
  logic [5:0] shift, gap_bits, weight_bits;
  logic [4:0] segment_shift;
  logic [2:0] operation;
  logic [1:0] target;
  logic [COUNT-1:0] length;
  logic [3*ADDRESS-1:0] bases, strides;
  logic start, done, rectified, b_is_constant;

  brds_engine_controller #(
      .FOLDER(FOLDER), .LOAD_BITS(LOAD_BITS), .ADDRESS(ADDRESS), .COUNT(COUNT),
      .DEPTH(brds_accelerator_pkg::engine_program_depth(ENGINE)),
      .OPENING(brds_accelerator_pkg::engine_opening(ENGINE)),
      .ITERATION(brds_accelerator_pkg::engine_repeats_field_bits(ENGINE)),
      .FIELD_BITS(brds_accelerator_pkg::engine_field_bits(ENGINE))
  ) controller (.is_new_sequence(y_ends[1]), .*);
  brds_engine_datapath #(
      .FOLDER(FOLDER), .ENGINE(ENGINE), .BITS(BITS), .LOAD_BITS(LOAD_BITS), .ADDRESS(ADDRESS), .COUNT(COUNT)
  ) datapath (.x_write(x_taken && x_is_kept), .*);
  brds_queue #(.WIDTH(BITS), .DEPTH(1 << SENT)) queue (
      .clk, .rst, .push, .pushed(result), .valid(queued), .ready(y_ready && may_give), .data(y_word)
  );
endmodule
