// One direction of a layer: a controller and ENGINES engines, between two streams.
// Each kind of cell, and each datapath, leaves some parameters unused.
/* verilator lint_off UNUSEDPARAM */
module brds_layer #(
    parameter int LAYER     = 0,   // Its other parameters are the package's, for this layer.
    parameter int BITS      = 16,
    parameter int OPERAND   = 16,  // The bits of x and of h.
    parameter int X_WORDS   = 1,
    parameter int H_WORDS   = 1,
    parameter int LOAD_BITS = 32,
    parameter     FOLDER    = "."
) (
    input  logic                         clk,
    input  logic                         rst,
    output logic                         no_steps,
    output logic                         no_outputs,
    input  logic [                  8:0] load_select,
    input  logic [                 15:0] load_engine,
    input  logic [                 31:0] load_address,
    input  logic [        LOAD_BITS-1:0] load_data,
    input  logic [  X_WORDS*OPERAND-1:0] x_data,
    input  logic [                  1:0] x_ends,        // {sequence, packet}, on a step's last beat.
    input  logic                         x_valid,
    output logic                         x_ready,
    output logic                         x_last_beat,
    output logic [  H_WORDS*OPERAND-1:0] h_data,
    output logic [                  1:0] h_ends,
    output logic                         h_valid,
    input  logic                         h_ready,
    output logic [     H_WORDS*BITS-1:0] c_data,        // With SENDS_C, each step's c as it is made.
    output logic                         c_push,
    // The state, a unit's {c, h} at a time, while there are no steps.
    input  logic                         state_wanted,  // A save is waiting.
    input  logic                         state_open,
    input  logic                         state_read,
    input  logic                         state_write,
    input  logic [           2*BITS-1:0] state_in,
    output logic [           2*BITS-1:0] state_out,     // 3 cycles after state_read.
    output logic                         state_last,
    input  logic                         state_forget,
    input  logic                         state_resume
);
  function automatic int index_bits(input int count);
    index_bits = count > 1 ? $clog2(count) : 1;
  endfunction

  function automatic int levels_of_three(input int terms);
    int left;
    levels_of_three = 0;
    for (left = terms; left > 1; left = (left + 2) / 3) levels_of_three = levels_of_three + 1;
  endfunction

  function automatic int larger(input int a, input int b);
    larger = a > b ? a : b;
  endfunction

  function automatic int decoder_levels(input int addresses, input int lanes, input int size);
    decoder_levels = addresses == brds_accelerator_pkg::AddressesGaps ? $clog2(lanes)
        : addresses == brds_accelerator_pkg::AddressesMask ? 2 * larger(3, $clog2(size)) : 0;
  endfunction

  localparam bit EXACT = brds_accelerator_pkg::EXACT;
  localparam bit NEAREST = brds_accelerator_pkg::NEAREST, WRAP = brds_accelerator_pkg::WRAP;
  localparam bit HAS_START = brds_accelerator_pkg::has_start(LAYER) != 0;
  localparam bit SENDS_C = brds_accelerator_pkg::sends_c(LAYER) != 0;
  localparam int KIND = brds_accelerator_pkg::kind(LAYER);
  localparam int INPUT_SIZE = brds_accelerator_pkg::input_size(LAYER);
  localparam int HIDDEN_SIZE = brds_accelerator_pkg::hidden_size(LAYER);
  localparam int OUTPUT_SIZE = brds_accelerator_pkg::output_size(LAYER);
  localparam int LANES_X = brds_accelerator_pkg::lanes_x(LAYER), LANES_H = brds_accelerator_pkg::lanes_h(LAYER);
  localparam int ENGINES = brds_accelerator_pkg::engines(LAYER);
  localparam int PASSES = brds_accelerator_pkg::passes(LAYER);
  localparam int SECOND_PASSES = brds_accelerator_pkg::second_passes(LAYER);
  localparam int FRAC_Z = brds_accelerator_pkg::frac_z(LAYER), FRAC_G = brds_accelerator_pkg::frac_g(LAYER);
  localparam int FRAC_GATE = brds_accelerator_pkg::frac_gate(LAYER);
  localparam int SIGMOID_SEGMENTS = brds_accelerator_pkg::sigmoid_segments(LAYER);
  localparam int SIGMOID_SHIFT = brds_accelerator_pkg::sigmoid_shift(LAYER);
  localparam int TANH_Z_SEGMENTS = brds_accelerator_pkg::tanh_z_segments(LAYER);
  localparam int TANH_Z_SHIFT = brds_accelerator_pkg::tanh_z_shift(LAYER);

  localparam bit IS_GRU =
      KIND == brds_accelerator_pkg::CellGru || KIND == brds_accelerator_pkg::CellGruResetBefore;
  localparam bit TWO_SWEEPS = SECOND_PASSES > 0;
  localparam int UNITS = (HIDDEN_SIZE + ENGINES - 1) / ENGINES;
  localparam int SECOND_UNITS = TWO_SWEEPS ? (OUTPUT_SIZE + ENGINES - 1) / ENGINES : 0;
  localparam int DEPTH = 4 * (PASSES * UNITS + SECOND_PASSES * SECOND_UNITS);
  localparam int X_BEATS = (INPUT_SIZE + X_WORDS - 1) / X_WORDS;
  localparam int H_BEATS = (OUTPUT_SIZE + H_WORDS - 1) / H_WORDS;
  localparam int QUEUE_DEPTH = 2 << $clog2(H_BEATS);
  localparam int ADDRESS = $clog2(DEPTH);
  localparam int UNIT = index_bits(UNITS);
  localparam int ENGINE = index_bits(ENGINES);
  localparam int X_BEAT = index_bits(X_BEATS);
  localparam int H_BEAT = index_bits((HIDDEN_SIZE + H_WORDS - 1) / H_WORDS);
  localparam int H_PLACE = index_bits(H_WORDS);
  localparam int H_COLUMN = index_bits(HIDDEN_SIZE);
  localparam int TREE_LEVELS = levels_of_three(EXACT ? larger(LANES_X, LANES_H) : LANES_X + LANES_H);

  // Cycles from issuing an address until each of its results.
  localparam int AT_OPERANDS = 6 + larger(
      decoder_levels(brds_accelerator_pkg::addresses_x(LAYER), LANES_X, INPUT_SIZE),
      decoder_levels(brds_accelerator_pkg::addresses_h(LAYER), LANES_H, HIDDEN_SIZE)
  );
  localparam int AT_Z = AT_OPERANDS + TREE_LEVELS + (EXACT ? 7 : 4);
  localparam int AT_RESULT = AT_Z + 13;
  localparam int AT_H = AT_RESULT + (EXACT ? 1 : 0);
  localparam int AT_C = IS_GRU ? AT_RESULT : AT_Z + 7;  // A GRU keeps its h there.
  localparam int OVERLAP = 2;  // Of one step's last writes with the next one's first addresses.

  /* verilator lint_off UNUSEDSIGNAL */
  logic busy, issuing, first_pass;
  logic [ADDRESS-1:0] address;
  /* verilator lint_on UNUSEDSIGNAL */
  logic x_half, half, second, fresh, swept, unit_issued, none_to_issue, primed;
  logic [1:0] ends;
  logic [X_BEAT-1:0] x_beat;
  logic [UNIT-1:0] unit, c_read_unit, c_write_unit;

  brds_controller #(
      .PASSES(PASSES), .UNITS(UNITS), .UNIT(UNIT), .X_BEATS(X_BEATS), .X_BEAT(X_BEAT),
      .H_BEATS(H_BEATS), .QUEUE_DEPTH(QUEUE_DEPTH), .SECOND_PASSES(SECOND_PASSES),
      .SECOND_UNITS(SECOND_UNITS), .HAS_START(HAS_START), .ADDRESS(ADDRESS)
  ) controller (
      .clk, .rst, .x_valid, .x_ends, .x_ready, .x_half, .x_beat, .x_last_beat, .swept, .half, .fresh,
      .busy, .issuing, .second, .ends, .address, .unit, .first_pass, .unit_issued,
      .h_taken(h_valid && h_ready), .forget(state_forget),
      .resume(state_resume || primed), .no_steps(none_to_issue), .no_outputs
  );

  // The engines run in step, so they share these delayed copies of what was issued.
  logic at_gates, c_write, h_coming, h_read_half, h_half, none_to_store, late_second;
  logic [1:0] stored_ends;
  logic [UNIT-1:0] summed_unit;

  brds_delay #(.WIDTH(UNIT), .CYCLES(AT_Z - 3)) to_bias (.clk, .clear(1'b0), .early(unit), .late(summed_unit));
  brds_delay #(.WIDTH(UNIT), .CYCLES(5)) to_c_read (
      .clk, .clear(1'b0), .early(summed_unit), .late(c_read_unit)
  );
  brds_delay #(.WIDTH(UNIT), .CYCLES(AT_C - AT_Z - 2)) to_c_address (
      .clk, .clear(1'b0), .early(c_read_unit), .late(c_write_unit)
  );
  brds_delay #(.WIDTH(1), .CYCLES(AT_Z + 3)) to_gates (
      .clk, .clear(rst), .early(unit_issued), .late(at_gates)
  );
  brds_delay #(.WIDTH(1), .CYCLES(AT_C - AT_Z - 3)) to_c_write (
      .clk, .clear(rst), .early(at_gates && second == (IS_GRU && TWO_SWEEPS)), .late(c_write)
  );
  brds_delay #(.WIDTH(1), .CYCLES(AT_H - AT_Z - 3 - OVERLAP)) to_collector (
      .clk, .clear(rst), .early(at_gates), .late(h_coming)
  );
  // With two sweeps, h stays in half 0 of M_H, and m has half 1.
  assign h_read_half = TWO_SWEEPS ? second : half;
  brds_delay #(.WIDTH(5), .CYCLES(OVERLAP)) to_h_write (
      .clk, .clear(1'b0), .early({!h_read_half, ends, none_to_issue, second}),
      .late({h_half, stored_ends, none_to_store, late_second})
  );

  // A stored state goes in before a sequence's first step, or before it is saved.
  logic priming, primer_write, walking, setting;
  logic [2*BITS-1:0] first_state;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [2*BITS-1:0] set_state;  // On the paper's datapath, a GRU takes only its h.
  /* verilator lint_on UNUSEDSIGNAL */

  generate
    if (HAS_START) begin : g_start
      logic was_busy;
      brds_delay #(.WIDTH(1), .CYCLES(OVERLAP)) to_idle (.clk, .clear(rst), .early(busy), .late(was_busy));
      brds_primer #(
          .BITS(BITS), .SIZE(HIDDEN_SIZE), .COLUMN(H_COLUMN), .LOAD_BITS(LOAD_BITS),
          .FILE({FOLDER, "/start.mem"})
      ) primer (
          .clk, .rst, .load_select, .load_address, .load_data,
          .wanted(fresh && !was_busy && (!none_to_issue || state_wanted)), .active(priming),
          .write(primer_write), .state(first_state), .finished(primed)
      );
    end else begin : g_zero
      assign {priming, primer_write, first_state, primed} = '0;
    end
  endgenerate
  assign walking = state_open || priming;
  assign setting = state_write || primer_write;
  assign set_state = priming ? first_state : state_in;
  assign no_steps = none_to_issue && none_to_store && !priming && !(HAS_START && fresh && state_wanted);

  logic x_write, x_write_half;
  logic [X_BEAT-1:0] x_write_beat;
  logic [X_WORDS*OPERAND-1:0] x_words;
  always_ff @(posedge clk)
    {x_write, x_write_half, x_write_beat, x_words} <= {x_valid && x_ready, x_half, x_beat, x_data};

  logic h_write, h_last_beat, h_restore, is_output;
  logic [OPERAND-1:0] peeked, h_read;
  logic [H_BEAT-1:0] h_beat, state_beat, restored_beat;
  logic [H_WORDS*OPERAND-1:0] h_words, restored_words;
  logic [ENGINES*OPERAND-1:0] h_results;
  logic [ENGINES*BITS-1:0] sums, c_stored;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [ENGINES*BITS-1:0] c_results;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [H_COLUMN-1:0] state_column;
  logic [ENGINE-1:0] state_engine, read_engine;
  logic [UNIT-1:0] state_unit;
  logic [H_PLACE-1:0] state_place;

  // What is written to M_H: a step's own words, or those of a restored state.
  logic h_stores, h_store_half, h_read_zero;
  logic [H_BEAT-1:0] h_store_beat;
  logic [H_WORDS*OPERAND-1:0] h_stored;
  assign {h_stores, h_read_zero} = {h_write || h_restore, fresh && !second};
  assign {h_store_half, h_store_beat, h_stored} =
      h_restore ? {h_read_half, restored_beat, restored_words} : {h_half, h_beat, h_words};

  genvar q, w;
  generate
    if (EXACT) begin : g_exact
      brds_exact_gates #(
          .LAYER(LAYER), .BITS(BITS), .OPERAND(OPERAND), .ENGINES(ENGINES), .UNITS(UNITS),
          .SECOND_UNITS(SECOND_UNITS), .X_WORDS(X_WORDS), .H_WORDS(H_WORDS), .X_BEAT(X_BEAT), .H_BEAT(H_BEAT),
          .AT_OPERANDS(AT_OPERANDS), .TREE_LEVELS(TREE_LEVELS), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER)
      ) gates (
          .clk, .rst, .load_select, .load_engine, .load_address, .load_data, .issuing, .turn(address[1:0]),
          .second, .stepped(swept && second == TWO_SWEEPS), .x_read_half(half), .x_write, .x_write_half,
          .x_write_beat, .x_write_data(x_words), .h_read_half, .h_read_zero, .h_write(h_stores),
          .h_write_half(h_store_half), .h_write_beat(h_store_beat), .h_write_data(h_stored), .z(sums)
      );
      // A copy of h for saving it. Synthesis removes it where there are no state ports.
      brds_vector_memory #(
          .BITS(OPERAND), .SIZE(HIDDEN_SIZE), .WORDS(H_WORDS), .COLUMN(H_COLUMN), .BEAT(H_BEAT)
      ) saved (
          .clk, .write(h_stores), .write_half(h_store_half), .write_beat(h_store_beat), .write_data(h_stored),
          .read_half(h_read_half), .read_zero(h_read_zero), .columns(state_column), .operands(peeked)
      );
    end else begin : g_paper
      brds_paper_gates #(
          .LAYER(LAYER), .BITS(BITS), .ENGINES(ENGINES), .UNITS(UNITS), .SECOND_UNITS(SECOND_UNITS), .UNIT(UNIT),
          .DEPTH(DEPTH), .X_WORDS(X_WORDS), .H_WORDS(H_WORDS), .X_BEAT(X_BEAT), .H_BEAT(H_BEAT),
          .H_COLUMN(H_COLUMN), .AT_OPERANDS(AT_OPERANDS), .TREE_LEVELS(TREE_LEVELS), .LOAD_BITS(LOAD_BITS),
          .FOLDER(FOLDER)
      ) gates (
          .clk, .load_select, .load_engine, .load_address, .load_data, .address, .first_pass, .summed_unit,
          .second(late_second), .x_read_half(half), .x_write, .x_write_half, .x_write_beat,
          .x_write_data(x_words), .h_read_half, .h_read_zero, .h_write(h_stores), .h_write_half(h_store_half),
          .h_write_beat(h_store_beat), .h_write_data(h_stored), .peek(state_open), .peek_column(state_column),
          .peeked, .z(sums)
      );
    end

    for (q = 0; q < ENGINES; q++) begin : g_engine
      logic [BITS-1:0] z, c_read, c_before, c, result;

      assign z = sums[q*BITS+:BITS];
      brds_ram #(.WIDTH(BITS), .DEPTH(UNITS), .ADDRESS(UNIT)) c_memory (
          .clk, .write(c_write || setting && state_engine == ENGINE'(q)),
          .write_address(walking ? state_unit : c_write_unit),
          .write_data(walking ? set_state[(IS_GRU && !EXACT ? 0 : BITS)+:BITS] : c),
          .read(1'b1), .read_address(state_open ? state_unit : c_read_unit), .read_data(c_read)
      );
      always_ff @(posedge clk) c_before <= fresh ? '0 : c_read;
      assign c_stored[q*BITS+:BITS] = c_before;
      assign c_results[q*BITS+:BITS] = c;

      if (IS_GRU) begin : g_gru
        brds_gru_function #(
            .BITS(BITS), .NEAREST(NEAREST), .WRAP(WRAP), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER),
            .RESET_BEFORE(TWO_SWEEPS), .UNITS(UNITS), .UNIT(UNIT),
            .FRAC_Z(FRAC_Z), .FRAC_GATE(FRAC_GATE), .FRAC_G(FRAC_G), .FRAC_H(brds_accelerator_pkg::frac_h(LAYER)),
            .SIGMOID_SEGMENTS(SIGMOID_SEGMENTS), .SIGMOID_SHIFT(SIGMOID_SHIFT),
            .TANH_Z_SEGMENTS(TANH_Z_SEGMENTS), .TANH_Z_SHIFT(TANH_Z_SHIFT)
        ) pointwise (
            .clk, .load_select, .load_address, .load_data, .second(late_second),
            .unit_2(c_read_unit), .is_unit_3(at_gates), .z, .h_before_4(c_before), .result_13(c)
        );
        assign result = c;
      end else begin : g_lstm
        logic [BITS-1:0] m, projected;
        brds_function #(
            .BITS(BITS), .NEAREST(NEAREST), .WRAP(WRAP), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER),
            .FRAC_Z(FRAC_Z), .FRAC_GATE(FRAC_GATE), .FRAC_G(FRAC_G), .FRAC_A(brds_accelerator_pkg::frac_a(LAYER)),
            .FRAC_C(brds_accelerator_pkg::frac_c(LAYER)), .FRAC_H(brds_accelerator_pkg::frac_m(LAYER)),
            .C_LIMIT(brds_accelerator_pkg::c_limit(LAYER)),
            .SIGMOID_SEGMENTS(SIGMOID_SEGMENTS), .SIGMOID_SHIFT(SIGMOID_SHIFT),
            .TANH_Z_SEGMENTS(TANH_Z_SEGMENTS), .TANH_Z_SHIFT(TANH_Z_SHIFT),
            .TANH_C_SEGMENTS(brds_accelerator_pkg::tanh_c_segments(LAYER)),
            .TANH_C_SHIFT(brds_accelerator_pkg::tanh_c_shift(LAYER))
        ) pointwise (.clk, .load_select, .load_address, .load_data, .z, .c_before, .c, .h(m));

        if (TWO_SWEEPS) begin : g_projection
          logic [BITS-1:0] total;
          /* verilator lint_off PINCONNECTEMPTY */
          brds_piece_adder #(.BITS(BITS), .WRAP(WRAP)) pieces (.clk, .z, .pair(), .total);
          /* verilator lint_on PINCONNECTEMPTY */
          brds_delay #(.WIDTH(BITS), .CYCLES(AT_RESULT - AT_Z - 2)) to_h (
              .clk, .clear(1'b0), .early(total), .late(projected)
          );
        end else begin : g_direct
          assign projected = m;
        end
        assign result = late_second ? projected : m;
      end

      if (EXACT) begin : g_narrowed
        brds_narrower #(
            .BITS(BITS), .NARROW(OPERAND), .SHIFT(brds_accelerator_pkg::narrowing_m(LAYER)),
            .SECOND_SHIFT(brds_accelerator_pkg::narrowing_h(LAYER))
        ) narrower (.clk, .second(late_second), .wide(result), .narrow(h_results[q*OPERAND+:OPERAND]));
      end else begin : g_whole
        assign h_results[q*OPERAND+:OPERAND] = result;
      end
    end

    // A restored h joins the earlier words of its beat, and the whole beat is written again.
    for (w = 0; w < H_WORDS; w++) begin : g_restored
      /* verilator lint_off CMPCONST */
      always_ff @(posedge clk)
        if (setting && state_place <= H_PLACE'(w))
          restored_words[w*OPERAND+:OPERAND] <= set_state[0+:OPERAND];
      /* verilator lint_on CMPCONST */
    end
  endgenerate
  always_ff @(posedge clk) {h_restore, restored_beat} <= {setting, state_beat};

  brds_state_walker #(
      .SIZE(HIDDEN_SIZE), .ENGINES(ENGINES), .WORDS(H_WORDS), .COLUMN(H_COLUMN), .ENGINE(ENGINE),
      .UNIT(UNIT), .BEAT(H_BEAT), .PLACE(H_PLACE)
  ) walker (
      .clk, .rewind(!walking), .advance(state_read || setting), .last(state_last),
      .column(state_column), .engine(state_engine), .unit(state_unit), .beat(state_beat),
      .place(state_place)
  );
  brds_delay #(.WIDTH(ENGINE), .CYCLES(2)) to_c_choice (
      .clk, .clear(1'b0), .early(state_engine), .late(read_engine)
  );
  brds_selector #(.BITS(BITS), .WORDS(ENGINES), .PLACE(ENGINE)) saved_c (
      .clk, .clear(1'b0), .words(c_stored), .place(read_engine), .word(state_out[BITS+:BITS])
  );
  brds_delay #(.WIDTH(OPERAND), .CYCLES((H_WORDS & (H_WORDS - 1)) == 0 ? 1 : 0)) saved_h (
      .clk, .clear(1'b0), .early(peeked), .late(h_read)
  );
  brds_delay #(.WIDTH(1), .CYCLES(3)) to_h_choice (
      .clk, .clear(1'b0), .early(32'(state_column) < OUTPUT_SIZE), .late(is_output)
  );
  assign state_out[0+:BITS] = OUTPUT_SIZE == HIDDEN_SIZE || is_output ? BITS'($signed(h_read)) : '0;

  brds_collector #(
      .BITS(OPERAND), .SIZE(HIDDEN_SIZE), .ENGINES(ENGINES), .WORDS(H_WORDS), .BEAT(H_BEAT),
      .SECOND(OUTPUT_SIZE), .LEAD(OVERLAP)
  ) collector (
      .clk, .rst, .coming(h_coming), .results(h_results), .write(h_write), .beat(h_beat),
      .words(h_words), .last_beat(h_last_beat), .second, .done(swept)
  );

  generate
    if (SENDS_C) begin : g_c_out
      /* verilator lint_off PINCONNECTEMPTY */
      brds_collector #(
          .BITS(BITS), .SIZE(HIDDEN_SIZE), .ENGINES(ENGINES), .WORDS(H_WORDS), .BEAT(H_BEAT),
          .SECOND(HIDDEN_SIZE), .LEAD(0)
      ) collector (
          .clk, .rst, .coming(c_write), .results(c_results), .write(c_push), .beat(),
          .words(c_data), .last_beat(), .second(1'b0), .done()
      );
      /* verilator lint_on PINCONNECTEMPTY */
    end else begin : g_no_c_out
      assign {c_data, c_push} = '0;
    end
  endgenerate

  logic h_push;
  assign h_push = h_write && late_second == TWO_SWEEPS;
  brds_queue #(.WIDTH(H_WORDS * OPERAND + 2), .DEPTH(QUEUE_DEPTH)) queue (
      .clk, .rst, .push(h_push), .pushed({stored_ends & {2{h_last_beat}}, h_words}),
      .valid(h_valid), .ready(h_ready), .data({h_ends, h_data})
  );

`ifndef SYNTHESIS
  // synthesis translate_off
  initial
    if (ENGINES % H_WORDS != 0 || ENGINES / H_WORDS > 4 * PASSES
        || TWO_SWEEPS && ENGINES / H_WORDS > 4 * SECOND_PASSES)
      $fatal(1, "H_WORDS must divide ENGINES into at most 4 * PASSES beats");
  // synthesis translate_on
`endif
endmodule
/* verilator lint_on UNUSEDPARAM */
