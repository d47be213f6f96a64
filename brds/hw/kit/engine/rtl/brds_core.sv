// A whole network on one programmed engine, between two AXI4-Streams of a word a beat. A step's
// inputs are stored, its program runs, and the next step waits until its outputs have gone.
// docs/engine.md has the rules.
module brds_core #(
    parameter     FOLDER       = ".",  // The bundle, from where the tool runs.
    /* verilator lint_off UNUSEDPARAM */
    parameter bit STATE_PORTS  = 0,    // These two are a stack's, and change nothing here.
    parameter bit BARE_RECORDS = 0,
    /* verilator lint_on UNUSEDPARAM */
    parameter int SLOT         = brds_accelerator_pkg::SLOT_BITS  // This is not to be set.
) (
    input  logic              aclk,
    input  logic              aresetn,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [  SLOT-1:0] s_axis_x_tdata,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic              s_axis_x_tlast,  // Ends a packet.
    input  logic              s_axis_x_tuser,  // Ends a sequence.
    input  logic              s_axis_x_tvalid,
    output logic              s_axis_x_tready,
    output logic [  SLOT-1:0] m_axis_h_tdata,
    output logic              m_axis_h_tlast,
    output logic              m_axis_h_tuser,
    output logic              m_axis_h_tvalid,
    input  logic              m_axis_h_tready,
    input  logic [      31:0] s_axis_load_tdata,
    input  logic              s_axis_load_tlast,
    input  logic              s_axis_load_tvalid,
    output logic              s_axis_load_tready,
    // The state cannot be saved or restored, so these are never ready or valid.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic              save_valid,
    input  logic              m_axis_state_tready,
    input  logic [2*SLOT-1:0] s_axis_state_tdata,
    input  logic              s_axis_state_tlast,
    input  logic              s_axis_state_tvalid,
    /* verilator lint_on UNUSEDSIGNAL */
    output logic              save_ready,
    output logic [2*SLOT-1:0] m_axis_state_tdata,
    output logic              m_axis_state_tlast,
    output logic              m_axis_state_tvalid,
    output logic              s_axis_state_tready,
    output logic              weights_whole,
    output logic [       4:0] errors,  // {0, 0, damaged load, refused load, short x}
    input  logic              clear_errors
);
  localparam int BITS = brds_accelerator_pkg::BITS;
  localparam int INPUTS = brds_accelerator_pkg::INPUTS, OUTPUTS = brds_accelerator_pkg::OUTPUTS;
  localparam int LOAD_BITS = brds_accelerator_pkg::LOAD_BITS;
  localparam int ADDRESS = brds_accelerator_pkg::ADDRESS_BITS;
  localparam int INSTRUCTION = brds_accelerator_pkg::INSTRUCTION_BITS;
  localparam int SENT = $clog2(OUTPUTS + 1);
  localparam logic [ADDRESS-1:0] FIRST_INPUT = ADDRESS'(brds_accelerator_pkg::INPUT_AT);
  localparam logic [ADDRESS-1:0] LAST_INPUT = ADDRESS'(brds_accelerator_pkg::INPUT_AT + INPUTS - 1);

  logic clk, rst;
  assign clk = aclk;
  assign rst = !aresetn;
  assign {save_ready, m_axis_state_tlast, m_axis_state_tvalid, s_axis_state_tready} = '0;
  assign m_axis_state_tdata = '0;

  typedef enum logic [1:0] {
    StIdle,
    StLoading,
    StInput,
    StRunning
  } state_e;
  state_e state;

  logic loading, load_refused, load_damaged;
  logic [8:0] load_select;
  logic [31:0] load_address;
  logic [LOAD_BITS-1:0] load_data;
  assign s_axis_load_tready = state == StLoading && !rst;

  /* verilator lint_off PINCONNECTEMPTY */
  brds_loader #(
      .LOAD_BITS(LOAD_BITS), .DEEPEST(brds_accelerator_pkg::DEEPEST),
      .SIGNATURE(brds_accelerator_pkg::SIGNATURE)
  ) loader (
      .clk, .rst, .beat_taken(s_axis_load_tvalid && s_axis_load_tready), .beat(s_axis_load_tdata),
      .beat_last(s_axis_load_tlast), .active(loading), .whole(weights_whole),
      .refused(load_refused), .damaged(load_damaged), .layer(), .select(load_select), .engine(),
      .address(load_address), .data(load_data)
  );
  /* verilator lint_on PINCONNECTEMPTY */

  logic [BITS-1:0] x_word, y_word, result;
  logic [1:0] x_ends, ends;  // {sequence, packet}
  logic [ADDRESS-1:0] x_address;
  logic [SENT-1:0] sent;
  logic x_valid, x_ready, x_taken, is_last_input, filling, begins;
  logic push, y_valid, y_taken, is_last_output;

  brds_framer #(.WIDTH(BITS)) framer (
      .clk, .rst, .hold(rst), .in_data(s_axis_x_tdata[BITS-1:0]),
      .in_ends({s_axis_x_tuser, s_axis_x_tlast}), .in_valid(s_axis_x_tvalid),
      .in_ready(s_axis_x_tready), .out_data(x_word), .out_ends(x_ends), .out_valid(x_valid),
      .out_ready(x_ready), .last_beat(is_last_input), .filling
  );
  assign x_ready = state == StInput;
  assign x_taken = x_valid && x_ready;
  assign y_taken = y_valid && m_axis_h_tready;
  assign is_last_input = x_address == LAST_INPUT;
  assign is_last_output = sent == SENT'(OUTPUTS - 1);
  assign begins = x_taken && is_last_input;

  always_ff @(posedge clk) begin
    case (state)
      StIdle:
      if (s_axis_load_tvalid) state <= StLoading;
      else if (s_axis_x_tvalid && weights_whole) state <= StInput;
      StLoading: if (!loading && !s_axis_load_tvalid) state <= StIdle;
      StInput: if (begins) state <= StRunning;
      default: if (y_taken && is_last_output) state <= StIdle;
    endcase
    if (x_taken) x_address <= x_address + 1'b1;
    if (y_taken) sent <= sent + 1'b1;
    if (state == StIdle) {x_address, sent} <= {FIRST_INPUT, SENT'(0)};
    if (begins) ends <= x_ends;
    errors <= errors & {5{!clear_errors}} | {2'b00, load_damaged, load_refused, filling};
    if (rst) begin
      state <= StIdle;
      {ends, errors} <= {2'b10, 5'd0};
    end
  end

  logic [INSTRUCTION-1:0] instruction;
  logic [3*ADDRESS-1:0] bases;
  logic start, done;

  brds_controller #(.FOLDER(FOLDER)) controller (
      .clk, .rst, .load_select, .load_address, .load_data, .begins, .is_new_sequence(ends[1]),
      .instruction, .bases, .start, .done
  );
  brds_datapath #(.FOLDER(FOLDER)) datapath (
      .clk, .rst, .load_select, .load_address, .load_data, .instruction, .bases, .start, .done,
      .x_write(x_taken), .x_address, .x_word, .push, .result
  );
  brds_queue #(.WIDTH(BITS), .DEPTH(1 << SENT)) queue (
      .clk, .rst, .push, .pushed(result), .valid(y_valid), .ready(m_axis_h_tready), .data(y_word)
  );

  assign m_axis_h_tdata = SLOT'($signed(y_word));
  assign m_axis_h_tvalid = y_valid && !rst;
  assign {m_axis_h_tuser, m_axis_h_tlast} = is_last_output ? ends : 2'b00;

  brds_stream_check #(.WIDTH(SLOT + 2), .OURS(1'b1)) check (
      .clk, .rst, .valid(m_axis_h_tvalid), .ready(m_axis_h_tready),
      .data({m_axis_h_tuser, m_axis_h_tlast, m_axis_h_tdata})
  );
endmodule
