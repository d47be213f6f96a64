// A whole network on a chain of programmed engines, between two AXI4-Streams of a word a beat.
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
  localparam int ENGINES = brds_accelerator_pkg::ENGINES;
  localparam int LOAD_BITS = brds_accelerator_pkg::LOAD_BITS;

  logic clk, rst;
  assign clk = aclk;
  assign rst = !aresetn;
  assign {save_ready, m_axis_state_tlast, m_axis_state_tvalid, s_axis_state_tready} = '0;
  assign m_axis_state_tdata = '0;

  logic is_loading, loading, load_refused, load_damaged;
  logic [7:0] load_engine;
  logic [8:0] load_select;
  logic [31:0] load_address;
  logic [LOAD_BITS-1:0] load_data;
  assign s_axis_load_tready = is_loading && !rst;

  /* verilator lint_off PINCONNECTEMPTY */
  brds_loader #(
      .LOAD_BITS(LOAD_BITS), .DEEPEST(brds_accelerator_pkg::DEEPEST),
      .SIGNATURE(brds_accelerator_pkg::SIGNATURE)
  ) loader (
      .clk, .rst, .beat_taken(s_axis_load_tvalid && s_axis_load_tready), .beat(s_axis_load_tdata),
      .beat_last(s_axis_load_tlast), .active(loading), .whole(weights_whole),
      .refused(load_refused), .damaged(load_damaged), .layer(load_engine), .select(load_select),
      .engine(), .address(load_address), .data(load_data)
  );
  /* verilator lint_on PINCONNECTEMPTY */

  // Link n feeds engine n.
  logic [(ENGINES+1)*BITS-1:0] words;
  logic [2*ENGINES+1:0] ends;
  logic [ENGINES:0] valid, ready;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [ENGINES-1:0] idle, is_last_input, is_last_output;
  /* verilator lint_on UNUSEDSIGNAL */
  logic filling, hold;

  // A load holds x back from the next step on, and waits for those that are already in.
  assign hold = rst || is_loading || !weights_whole || s_axis_load_tvalid && !ready[0];

  always_ff @(posedge clk) begin
    is_loading <= is_loading ? loading || s_axis_load_tvalid : s_axis_load_tvalid && &idle;
    errors <= errors & {5{!clear_errors}} | {2'b00, load_damaged, load_refused, filling};
    if (rst) {is_loading, errors} <= '0;
  end

  brds_framer #(.WIDTH(BITS)) framer (
      .clk, .rst, .hold, .in_data(s_axis_x_tdata[BITS-1:0]), .in_ends({s_axis_x_tuser, s_axis_x_tlast}),
      .in_valid(s_axis_x_tvalid), .in_ready(s_axis_x_tready), .out_data(words[0+:BITS]),
      .out_ends(ends[1:0]), .out_valid(valid[0]), .out_ready(ready[0]), .last_beat(is_last_input[0]), .filling
  );

  genvar n;
  generate
    for (n = 0; n < ENGINES; n++) begin : g_engine
      localparam logic [7:0] NUMBER = 8'(48 + n);
      brds_engine #(
          .FOLDER({FOLDER, "/engine", NUMBER}), .ENGINE(n), .BITS(BITS), .LOAD_BITS(LOAD_BITS)
      ) engine (
          .clk, .rst, .load_select(load_engine == 8'(n) ? load_select : 9'd0), .load_address, .load_data,
          .x_word(words[n*BITS+:BITS]), .x_ends(ends[2*n+:2]), .x_is_kept(1'b1), .x_runs(1'b1),
          .x_valid(valid[n]), .x_ready(ready[n]), .x_is_last(is_last_input[n]),
          .y_word(words[(n+1)*BITS+:BITS]), .y_ends(ends[2*n+2+:2]), .y_valid(valid[n+1]),
          .y_ready(ready[n+1]), .y_is_last(is_last_output[n]), .idle(idle[n])
      );
    end
  endgenerate

  assign ready[ENGINES] = m_axis_h_tready;
  assign m_axis_h_tdata = SLOT'($signed(words[ENGINES*BITS+:BITS]));
  assign m_axis_h_tvalid = valid[ENGINES] && !rst;
  assign {m_axis_h_tuser, m_axis_h_tlast} = is_last_output[ENGINES-1] ? ends[2*ENGINES+:2] : 2'b00;

  brds_stream_check #(.WIDTH(SLOT + 2), .OURS(1'b1)) check (
      .clk, .rst, .valid(m_axis_h_tvalid), .ready(m_axis_h_tready),
      .data({m_axis_h_tuser, m_axis_h_tlast, m_axis_h_tdata})
  );
endmodule
