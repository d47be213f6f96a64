// The accelerator: a chain of layers and any head between two AXI4-Streams, with streams for new weights and for
// the state. A beat holds several words, each in a slot of whole bytes. docs/rtl.md has the rules.
module brds_core #(
    parameter     FOLDER       = ".",  // The bundle, from where the tool runs.
    parameter bit STATE_PORTS  = 1,
    parameter bit BARE_RECORDS = 0,
    parameter int IN_BITS      = brds_accelerator_pkg::IN_BITS,   // These three are not to be set.
    parameter int OUT_BITS     = brds_accelerator_pkg::OUT_BITS,
    parameter int SLOT         = brds_accelerator_pkg::SLOT_BITS
) (
    input  logic                aclk,
    input  logic                aresetn,
    // The bits of a slot above the word are ignored.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [ IN_BITS-1:0] s_axis_x_tdata,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                s_axis_x_tlast,  // Ends a packet.
    input  logic                s_axis_x_tuser,  // Ends a sequence.
    input  logic                s_axis_x_tvalid,
    output logic                s_axis_x_tready,
    output logic [OUT_BITS-1:0] m_axis_h_tdata,
    output logic                m_axis_h_tlast,
    output logic                m_axis_h_tuser,
    output logic                m_axis_h_tvalid,
    input  logic                m_axis_h_tready,
    input  logic [        31:0] s_axis_load_tdata,
    input  logic                s_axis_load_tlast,
    input  logic                s_axis_load_tvalid,
    output logic                s_axis_load_tready,
    input  logic                save_valid,
    output logic                save_ready,
    output logic [  2*SLOT-1:0] m_axis_state_tdata,
    output logic                m_axis_state_tlast,
    output logic                m_axis_state_tvalid,
    input  logic                m_axis_state_tready,
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [  2*SLOT-1:0] s_axis_state_tdata,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                s_axis_state_tlast,
    input  logic                s_axis_state_tvalid,
    output logic                s_axis_state_tready,
    output logic                weights_whole,
    output logic [         4:0] errors,  // {long sequence, bad state, damaged load, refused load, short x}
    input  logic                clear_errors
);
  localparam int LAYERS = brds_accelerator_pkg::LAYERS;
  localparam int BITS = brds_accelerator_pkg::BITS;
  localparam int OPERAND = brds_accelerator_pkg::ACTIVATION_BITS;  // The bits of x and of h.
  localparam int LOAD_BITS = brds_accelerator_pkg::LOAD_BITS;
  localparam int IN_WORDS = IN_BITS / SLOT;
  localparam int LAST_WORDS = brds_accelerator_pkg::h_words(LAYERS - 1);
  localparam int OUT_WORDS = OUT_BITS / SLOT;
  localparam int OUT_BEAT = $clog2(brds_accelerator_pkg::OUT_BEATS + 1);
  localparam bit HAS_HEAD = brds_accelerator_pkg::HAS_HEAD;
  localparam logic [LAYERS-1:0] MAY_WAIT = HAS_HEAD ? 0 : 1 << (LAYERS - 1);  // In the last queue.

  function automatic logic [SLOT-1:0] in_slot(input logic [BITS-1:0] word);
    in_slot = SLOT'({{SLOT{word[BITS-1]}}, word});
  endfunction

  logic clk, rst;
  assign clk = aclk;
  assign rst = !aresetn;

  // A load, a save or a restore holds x back at once, and waits for the steps that are already in.
  typedef enum logic [1:0] {
    StRunning,
    StLoading,
    StSaving,
    StRestoring
  } state_e;
  state_e state;

  logic wants_save, wants_restore, saving, restoring, state_moved, loading, filling, drained, hold;
  logic save_waits;
  logic [LAYERS-1:0] no_steps, no_outputs, overrun;
  logic [2*LAYERS-1:0] buffers_idle;
  logic head_idle;

  assign wants_save = STATE_PORTS && save_valid;
  assign wants_restore = STATE_PORTS && s_axis_state_tvalid;
  assign saving = STATE_PORTS && state == StSaving;
  assign restoring = STATE_PORTS && state == StRestoring;
  assign drained = !filling && &no_steps && &buffers_idle && &(no_outputs | MAY_WAIT) && head_idle;
  assign hold = rst || state != StRunning || !weights_whole
      || s_axis_load_tvalid || wants_save || wants_restore;
  assign save_waits = wants_save && state == StRunning;
  assign save_ready = save_waits && drained && !rst;
  assign s_axis_load_tready = state == StLoading && !rst;
  assign s_axis_state_tready = restoring && !rst;

  always_ff @(posedge clk) begin
    case (state)
      StRunning:
      if (drained) begin
        if (wants_save) state <= StSaving;
        else if (wants_restore) state <= StRestoring;
        else if (s_axis_load_tvalid) state <= StLoading;
      end
      StLoading: if (!loading && !s_axis_load_tvalid) state <= StRunning;
      default:   if (state_moved) state <= StRunning;
    endcase
    if (rst) state <= StRunning;
  end

  logic load_refused, load_damaged;
  logic [7:0] load_layer;
  logic [8:0] load_select;
  logic [15:0] load_engine;
  logic [31:0] load_address;
  logic [LOAD_BITS-1:0] load_data;

  brds_loader #(
      .LAYERS(LAYERS + 32'(HAS_HEAD)), .LOAD_BITS(LOAD_BITS),
      .DEEPEST(brds_accelerator_pkg::DEEPEST), .SIGNATURE(brds_accelerator_pkg::SIGNATURE),
      .BARE_RECORDS(BARE_RECORDS)
  ) loader (
      .clk, .rst, .beat_taken(s_axis_load_tvalid && s_axis_load_tready), .beat(s_axis_load_tdata),
      .beat_last(s_axis_load_tlast), .active(loading), .whole(weights_whole),
      .refused(load_refused), .damaged(load_damaged), .layer(load_layer), .select(load_select),
      .engine(load_engine), .address(load_address), .data(load_data)
  );

  logic state_resume, state_forget, saved_valid;
  logic [LAYERS-1:0] state_read, state_write, state_last;
  logic [LAYERS*2*BITS-1:0] state_out;
  logic [2*BITS-1:0] saved;

  brds_state_port #(.BITS(BITS), .LAYERS(LAYERS)) state_port (
      .clk, .rst, .saving, .restoring, .finished(state_moved), .in_valid(s_axis_state_tvalid),
      .in_last(s_axis_state_tlast), .out_data(saved), .out_last(m_axis_state_tlast),
      .out_valid(saved_valid), .out_ready(m_axis_state_tready), .read(state_read),
      .write(state_write), .last_unit(state_last), .read_data(state_out), .resume(state_resume),
      .forget(state_forget)
  );
  assign m_axis_state_tdata  = {in_slot(saved[BITS+:BITS]), in_slot(saved[0+:BITS])};
  assign m_axis_state_tvalid = saved_valid && !rst;

  always_ff @(posedge clk)
    errors <= rst ? '0
        : errors & {5{!clear_errors}} | {|overrun, state_forget, load_damaged, load_refused, filling};

  // Link n feeds layer n. Of a bidirectional layer's halves n and n + 1, it feeds both, and link
  // n + 1 takes the first half's h to where the two are joined.
  /* verilator lint_off UNOPTFLAT */
  logic [LAYERS:0] valid, ready;
  logic [LAYERS-1:0] takes;
  /* verilator lint_on UNOPTFLAT */
  /* verilator lint_off UNUSEDSIGNAL */
  logic [2*LAYERS+1:0] ends;
  logic [LAYERS-1:0] last_beat;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [IN_WORDS*OPERAND-1:0] x_words, x_framed;
  logic [LAST_WORDS*BITS-1:0] last_h;
  logic x_offered, x_room, out_valid;

  // Taps keep whatever else the host reads. Each has its own words of every output beat.
  /* verilator lint_off UNUSEDSIGNAL */
  logic [OUT_WORDS*BITS-1:0] out_words;
  logic [OUT_BEAT-1:0] out_beat;
  logic [2*LAYERS-1:0] taps_present;
  /* verilator lint_on UNUSEDSIGNAL */

  brds_framer #(.WIDTH(IN_WORDS * OPERAND)) framer (
      .clk, .rst, .hold, .in_data(x_words), .in_ends({s_axis_x_tuser, s_axis_x_tlast}),
      .in_valid(s_axis_x_tvalid), .in_ready(s_axis_x_tready), .out_data(x_framed),
      .out_ends(ends[1:0]), .out_valid(x_offered), .out_ready(ready[0] && x_room),
      .last_beat(last_beat[0]), .filling
  );
  assign valid[0] = x_offered && x_room;
  assign m_axis_h_tvalid = out_valid && !rst;

  genvar n, w;
  generate
    for (w = 0; w < IN_WORDS; w++) begin : g_input
      assign x_words[w*OPERAND+:OPERAND] = s_axis_x_tdata[w*SLOT+:OPERAND];
    end

    for (w = 0; w < OUT_WORDS; w++) begin : g_output
      assign m_axis_h_tdata[w*SLOT+:SLOT] = in_slot(out_words[w*BITS+:BITS]);
    end

    if (HAS_HEAD) begin : g_head
      logic [IN_WORDS*BITS-1:0] first_x;
      brds_extender #(.WORDS(IN_WORDS), .FROM(OPERAND), .TO(BITS)) extender (.narrow(x_framed), .wide(first_x));
      brds_head #(
          .FOLDER(FOLDER), .BITS(BITS), .X_WORDS(IN_WORDS), .H_WORDS(LAST_WORDS), .LOAD_BITS(LOAD_BITS)
      ) head (
          .clk, .rst, .load_select(load_layer == 8'(LAYERS) ? load_select : 9'd0),
          .load_address, .load_data, .x_data(first_x),
          .x_taken(valid[0] && ready[0]), .x_last_beat(last_beat[0]), .x_room, .h_data(last_h),
          .h_ends(ends[2*LAYERS+:2]), .h_valid(valid[LAYERS]), .h_ready(ready[LAYERS]), .y_word(out_words),
          .y_ends({m_axis_h_tuser, m_axis_h_tlast}), .y_valid(out_valid), .y_ready(m_axis_h_tready),
          .idle(head_idle)
      );
      assign out_beat = '0;
    end else if (OUT_WORDS > LAST_WORDS) begin : g_merged
      brds_merger #(
          .WIDTH(LAST_WORDS * BITS), .BEATS(brds_accelerator_pkg::OUT_BEATS), .BEAT(OUT_BEAT),
          .H_BEATS((brds_accelerator_pkg::MAIN_SIZE + LAST_WORDS - 1) / LAST_WORDS)
      ) merger (
          .clk, .rst, .taps_present(&taps_present), .in_data(last_h), .in_ends(ends[2*LAYERS+:2]),
          .in_valid(valid[LAYERS]), .in_ready(ready[LAYERS]), .beat(out_beat),
          .out_data(out_words[brds_accelerator_pkg::MAIN_PLACE*BITS+:LAST_WORDS*BITS]),
          .out_ends({m_axis_h_tuser, m_axis_h_tlast}), .out_valid, .out_ready(m_axis_h_tready)
      );
      assign {x_room, head_idle} = 2'b11;
    end else begin : g_no_head
      assign out_words = last_h;
      assign out_beat = '0;
      assign {m_axis_h_tuser, m_axis_h_tlast, out_valid} = {ends[2*LAYERS+:2], valid[LAYERS]};
      assign {ready[LAYERS], x_room, head_idle} = {m_axis_h_tready, 2'b11};
    end

    for (n = 0; n < LAYERS; n++) begin : g_layer
      localparam int X_WORDS = brds_accelerator_pkg::x_words(n);
      localparam int H_WORDS = brds_accelerator_pkg::h_words(n);
      localparam int DIGITS = n > 9 ? 2 : 1;
      localparam logic [8*DIGITS-1:0] NUMBER = (8 * DIGITS)'({8'(48 + n / 10), 8'(48 + n % 10)});
      localparam int X_BEATS = (brds_accelerator_pkg::input_size(n) + X_WORDS - 1) / X_WORDS;
      localparam int H_BEATS = (brds_accelerator_pkg::output_size(n) + H_WORDS - 1) / H_WORDS;
      localparam int MAX_STEPS = brds_accelerator_pkg::max_steps(n);
      localparam int DIRECTION = brds_accelerator_pkg::direction(n);
      localparam bit IS_BACKWARD = DIRECTION == brds_accelerator_pkg::DirectionBackward;
      localparam bit PAIRED = brds_accelerator_pkg::paired(n) != 0;
      localparam bit JOINS = PAIRED && IS_BACKWARD;
      localparam int LINK = JOINS ? n - 1 : n;

      // The link, the layer's own two streams, what it has made, and the next link.
      logic [X_WORDS*OPERAND-1:0] in_data, x_data;
      logic [H_WORDS*OPERAND-1:0] h_data, made_data, out_data;
      logic [1:0] x_ends, h_ends, made_ends;
      logic x_valid, x_ready, h_valid, h_ready, made_valid, made_ready;
      /* verilator lint_off UNUSEDSIGNAL */
      logic x_last_beat, c_push;
      logic [H_WORDS*BITS-1:0] c_data;
      /* verilator lint_on UNUSEDSIGNAL */

      if (LINK > 0) begin : g_stacked
        assign in_data = g_layer[LINK-1].out_data;
      end else begin : g_first
        assign in_data = x_framed;
      end
      if (n == LAYERS - 1) begin : g_last
        brds_extender #(.WORDS(H_WORDS), .FROM(OPERAND), .TO(BITS)) extender (.narrow(out_data), .wide(last_h));
      end

      if (MAX_STEPS > 0) begin : g_x_buffer
        brds_sequence_buffer #(
            .WIDTH(X_WORDS * OPERAND), .BEATS(X_BEATS), .STEPS(MAX_STEPS),
            .REVERSE(DIRECTION != brds_accelerator_pkg::DirectionForward)
        ) buffer (
            .clk, .rst, .in_data, .in_ends(ends[2*LINK+:2]), .in_valid(valid[LINK] && ready[LINK]),
            .in_ready(takes[n]), .last_beat(last_beat[n]), .out_data(x_data), .out_ends(x_ends),
            .out_valid(x_valid), .out_ready(x_ready), .idle(buffers_idle[2*n]), .overrun(overrun[n])
        );
      end else begin : g_x_stream
        assign {x_data, x_ends, x_valid} = {in_data, ends[2*n+:2], valid[n]};
        assign {takes[n], last_beat[n], buffers_idle[2*n], overrun[n]} = {x_ready, x_last_beat, 2'b10};
      end

      if (MAX_STEPS > 0 && DIRECTION != brds_accelerator_pkg::DirectionReversed) begin : g_h_buffer
        /* verilator lint_off PINCONNECTEMPTY */
        brds_sequence_buffer #(
            .WIDTH(H_WORDS * OPERAND), .BEATS(H_BEATS), .STEPS(MAX_STEPS), .REVERSE(IS_BACKWARD)
        ) buffer (
            .clk, .rst, .in_data(h_data), .in_ends(h_ends), .in_valid(h_valid), .in_ready(h_ready),
            .last_beat(), .out_data(made_data), .out_ends(made_ends), .out_valid(made_valid),
            .out_ready(made_ready), .idle(buffers_idle[2*n+1]), .overrun()
        );
        /* verilator lint_on PINCONNECTEMPTY */
      end else begin : g_h_stream
        assign {made_data, made_ends, made_valid} = {h_data, h_ends, h_valid};
        assign {h_ready, buffers_idle[2*n+1]} = {made_ready, 1'b1};
      end

      if (JOINS) begin : g_joined
        brds_joiner #(.WIDTH(H_WORDS * OPERAND), .BEATS(H_BEATS)) joiner (
            .clk, .rst, .in_data({made_data, g_layer[n-1].out_data}), .in_ends(made_ends),
            .in_valid({made_valid, valid[n]}), .in_ready({made_ready, ready[n]}), .out_data,
            .out_ends(ends[2*n+2+:2]), .out_valid(valid[n+1]), .out_ready(ready[n+1])
        );
      end else begin : g_alone
        assign {out_data, ends[2*n+2+:2], valid[n+1]} = {made_data, made_ends, made_valid};
        assign made_ready = ready[n+1];
        assign ready[n] = takes[n] && takes[PAIRED ? n + 1 : n];
      end

      for (w = 0; w < 2; w++) begin : g_signal  // Its h, and then its c.
        localparam int DEPTH = w == 0 ? brds_accelerator_pkg::h_depth(n) : brds_accelerator_pkg::c_depth(n);
        localparam int PLACE = w == 0 ? brds_accelerator_pkg::h_place(n) : brds_accelerator_pkg::c_place(n);
        localparam int C_BEATS = (brds_accelerator_pkg::hidden_size(n) + H_WORDS - 1) / H_WORDS;
        if (DEPTH > 0) begin : g_sent
          localparam int WORD = w == 0 ? OPERAND : BITS;
          logic [H_WORDS*WORD-1:0] tapped;
          brds_extender #(.WORDS(H_WORDS), .FROM(WORD), .TO(BITS)) extender (
              .narrow(tapped), .wide(out_words[PLACE*BITS+:H_WORDS*BITS])
          );
          brds_tap #(
              .WIDTH(H_WORDS * WORD), .DEPTH(DEPTH), .BEATS(w == 0 ? H_BEATS : C_BEATS), .BEAT(OUT_BEAT)
          ) tap (
              .clk, .rst, .push(w == 0 ? made_valid && made_ready : c_push),
              .pushed(w == 0 ? (H_WORDS * WORD)'(made_data) : c_data[H_WORDS*WORD-1:0]), .beat(out_beat),
              .taken(out_valid && m_axis_h_tready), .present(taps_present[2*n+w]), .data(tapped)
          );
        end else begin : g_kept
          assign taps_present[2*n+w] = 1'b1;
        end
      end

      brds_layer #(
          .LAYER(n), .BITS(BITS), .OPERAND(OPERAND), .X_WORDS(X_WORDS), .H_WORDS(H_WORDS),
          .LOAD_BITS(LOAD_BITS), .FOLDER({FOLDER, "/layer", NUMBER})
      ) layer (
          .clk, .rst, .no_steps(no_steps[n]), .no_outputs(no_outputs[n]),
          .load_select(load_layer == 8'(n) ? load_select : 9'd0),
          .load_engine, .load_address, .load_data,
          .x_data, .x_ends, .x_valid, .x_ready, .x_last_beat, .h_data, .h_ends, .h_valid, .h_ready,
          .c_data, .c_push, .state_wanted(save_waits),
          .state_open(saving || restoring), .state_read(state_read[n]),
          .state_write(state_write[n]), .state_last(state_last[n]), .state_forget, .state_resume,
          .state_in({s_axis_state_tdata[SLOT+:BITS], s_axis_state_tdata[0+:BITS]}),
          .state_out(state_out[n*2*BITS+:2*BITS])
      );
    end
  endgenerate

`ifndef SYNTHESIS
  // synthesis translate_off
  brds_stream_check #(.WIDTH(IN_WORDS * OPERAND + 2)) x_check (
      .clk, .rst, .valid(s_axis_x_tvalid), .ready(s_axis_x_tready),
      .data({s_axis_x_tuser, s_axis_x_tlast, x_words})
  );
  brds_stream_check #(.WIDTH(32)) load_check (
      .clk, .rst, .valid(s_axis_load_tvalid), .ready(s_axis_load_tready), .data(s_axis_load_tdata)
  );
  brds_stream_check #(.WIDTH(OUT_BITS + 2), .OURS(1'b1)) h_check (
      .clk, .rst, .valid(m_axis_h_tvalid), .ready(m_axis_h_tready),
      .data({m_axis_h_tuser, m_axis_h_tlast, m_axis_h_tdata})
  );
  brds_stream_check #(.WIDTH(2 * SLOT + 1), .OURS(1'b1)) state_check (
      .clk, .rst, .valid(m_axis_state_tvalid), .ready(m_axis_state_tready),
      .data({m_axis_state_tlast, m_axis_state_tdata})
  );
  // synthesis translate_on
`endif
endmodule
