// The layers after h, on an engine. Its inputs are a step's h, and then the first words of that
// step's x if there is a skip connection.
module brds_head #(
    parameter     FOLDER    = ".",
    parameter int BITS      = 16,
    parameter int X_WORDS   = 1,
    parameter int H_WORDS   = 1,
    parameter int LOAD_BITS = 32
) (
    input  logic                    clk,
    input  logic                    rst,
    input  logic [             8:0] load_select,
    input  logic [            31:0] load_address,
    input  logic [   LOAD_BITS-1:0] load_data,
    // What enters the first layer, for a skip connection.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [X_WORDS*BITS-1:0] x_data,
    input  logic                    x_taken,
    input  logic                    x_last_beat,
    /* verilator lint_on UNUSEDSIGNAL */
    output logic                    x_room,
    input  logic [H_WORDS*BITS-1:0] h_data,
    input  logic [             1:0] h_ends,
    input  logic                    h_valid,
    output logic                    h_ready,
    output logic [        BITS-1:0] y_word,
    output logic [             1:0] y_ends,
    output logic                    y_valid,
    input  logic                    y_ready,
    output logic                    idle
);
  localparam int INPUTS = brds_accelerator_pkg::engine_inputs(0), PLACE = $clog2(INPUTS + 1);
  localparam int SKIPPED = brds_accelerator_pkg::HEAD_SKIPPED;
  localparam int GIVES = brds_accelerator_pkg::HEAD_GIVES;
  localparam bit RUNS_ONCE = GIVES == brds_accelerator_pkg::GivesLast;

  logic [BITS-1:0] h_word, x_word, result;
  logic [PLACE-1:0] place;
  logic [1:0] word_ends, earlier_ends, ends, result_ends;
  logic h_offered, x_offered, is_x, offered, takes, is_last, is_first_step, is_kept, runs;
  logic result_valid, result_ready, engine_idle;
  /* verilator lint_off UNUSEDSIGNAL */
  logic result_is_last;
  /* verilator lint_on UNUSEDSIGNAL */

  assign is_x = SKIPPED > 0 && place >= PLACE'(INPUTS - SKIPPED);
  assign {offered, ends} = is_x ? {x_offered, earlier_ends} : {h_offered, word_ends};
  // A backward layer's last state is the h that it gives for the first step.
  /* verilator lint_off UNSIGNED */
  assign is_kept = !RUNS_ONCE || is_first_step || place < PLACE'(brds_accelerator_pkg::HEAD_FROM_LAST);
  /* verilator lint_on UNSIGNED */
  assign runs = !RUNS_ONCE || ends[1];

  always_ff @(posedge clk) begin
    if (offered && takes) begin
      {place, earlier_ends} <= {is_last ? PLACE'(0) : place + 1'b1, ends};
      if (is_last) is_first_step <= ends[1];
    end
    if (rst) {place, is_first_step} <= {PLACE'(0), 1'b1};
  end

  brds_serialiser #(.BITS(BITS), .WORDS(H_WORDS), .SIZE(INPUTS - SKIPPED)) serialiser (
      .clk, .rst, .in_data(h_data), .in_ends(h_ends), .in_valid(h_valid), .in_ready(h_ready),
      .out_word(h_word), .out_ends(word_ends), .out_valid(h_offered), .out_ready(takes && !is_x)
  );
  brds_engine #(.FOLDER({FOLDER, "/engine0"}), .BITS(BITS), .LOAD_BITS(LOAD_BITS)) engine (
      .clk, .rst, .load_select, .load_address, .load_data, .x_word(is_x ? x_word : h_word),
      .x_ends(RUNS_ONCE ? 2'b11 : ends), .x_is_kept(is_kept), .x_runs(runs), .x_valid(offered),
      .x_ready(takes), .x_is_last(is_last), .y_word(result), .y_ends(result_ends), .y_valid(result_valid),
      .y_ready(result_ready), .y_is_last(result_is_last), .idle(engine_idle)
  );

  generate
    if (SKIPPED > 0) begin : g_skip
      brds_skip_queue #(
          .BITS(BITS), .WORDS(X_WORDS), .SIZE(SKIPPED), .DEPTH(brds_accelerator_pkg::HEAD_SKIP_DEPTH)
      ) queue (
          .clk, .rst, .in_data(x_data), .in_taken(x_taken), .in_last_beat(x_last_beat), .in_room(x_room),
          .out_word(x_word), .out_valid(x_offered), .out_ready(takes && is_x)
      );
    end else begin : g_no_skip
      assign {x_room, x_word, x_offered} = {1'b1, BITS'(0), 1'b0};
    end

    if (GIVES == brds_accelerator_pkg::GivesMean) begin : g_mean
      logic mean_is_last;
      /* verilator lint_off UNUSEDSIGNAL */
      logic ends_a_packet;
      /* verilator lint_on UNUSEDSIGNAL */
      assign ends_a_packet = result_ends[0];
      brds_mean #(.BITS(BITS), .SIZE(brds_accelerator_pkg::OUT_SIZE)) mean (
          .clk, .rst, .in_word(result), .in_final(result_ends[1]), .in_valid(result_valid),
          .in_ready(result_ready), .out_word(y_word), .out_is_last(mean_is_last), .out_valid(y_valid),
          .out_ready(y_ready)
      );
      assign y_ends = {2{mean_is_last}};
      assign idle = engine_idle && !h_offered && result_ready;
    end else begin : g_direct
      assign {y_word, y_valid, result_ready} = {result, result_valid, y_ready};
      assign y_ends = result_is_last ? result_ends : 2'b00;
      assign idle = engine_idle && !h_offered;
    end
  endgenerate
endmodule
