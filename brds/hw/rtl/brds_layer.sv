// One LSTM layer: a controller and ENGINES engines, between two streams.
module brds_layer #(
    parameter int BITS             = 16,
    parameter bit NEAREST          = 0,
    parameter bit WRAP             = 0,
    parameter int INPUT_SIZE       = 2,
    parameter int HIDDEN_SIZE      = 2,
    parameter int LANES_X          = 1,
    parameter int LANES_H          = 1,
    parameter int ENGINES          = 1,
    parameter int PASSES           = 1,
    parameter int GAP_BITS_X       = 1,
    parameter int GAP_BITS_H       = 1,
    parameter int X_WORDS          = 1,
    parameter int H_WORDS          = 1,  // Divides ENGINES into at most 4 * PASSES beats.
    parameter int SHIFT_X          = 0,
    parameter int SHIFT_H          = 0,
    parameter int FRAC_Z           = 0,
    parameter int FRAC_GATE        = 0,
    parameter int FRAC_C           = 0,
    parameter int FRAC_H           = 0,
    parameter int SIGMOID_SEGMENTS = 2,
    parameter int SIGMOID_SHIFT    = 0,
    parameter int TANH_Z_SEGMENTS  = 2,
    parameter int TANH_Z_SHIFT     = 0,
    parameter int TANH_C_SEGMENTS  = 2,
    parameter int TANH_C_SHIFT     = 0,
    parameter int LOAD_BITS        = 32,
    parameter     FOLDER           = "."
) (
    input  logic                    clk,
    input  logic                    rst,
    input  logic                    hold,
    output logic                    busy,
    input  logic [             7:0] load_select,
    input  logic [            15:0] load_engine,
    input  logic [            31:0] load_address,
    input  logic [   LOAD_BITS-1:0] load_data,
    input  logic [X_WORDS*BITS-1:0] x_data,
    input  logic                    x_last,
    input  logic                    x_valid,
    output logic                    x_ready,
    output logic [H_WORDS*BITS-1:0] h_data,
    output logic                    h_last,
    output logic                    h_valid,
    input  logic                    h_ready
);
  function automatic int index_bits(input int count);
    index_bits = count > 1 ? $clog2(count) : 1;
  endfunction

  function automatic int levels_of_three(input int terms);
    int left;
    levels_of_three = 0;
    for (left = terms; left > 1; left = (left + 2) / 3) levels_of_three = levels_of_three + 1;
  endfunction

  localparam int UNITS = (HIDDEN_SIZE + ENGINES - 1) / ENGINES;
  localparam int DEPTH = 4 * PASSES * UNITS;
  localparam int X_BEATS = (INPUT_SIZE + X_WORDS - 1) / X_WORDS;
  localparam int H_BEATS = (HIDDEN_SIZE + H_WORDS - 1) / H_WORDS;
  localparam int QUEUE_DEPTH = 2 << $clog2(H_BEATS);
  localparam int ADDRESS = $clog2(DEPTH);
  localparam int UNIT = index_bits(UNITS);
  localparam int X_BEAT = index_bits(X_BEATS);
  localparam int H_BEAT = index_bits(H_BEATS);
  localparam int DECODER_LEVELS = $clog2(LANES_X > LANES_H ? LANES_X : LANES_H);
  localparam int TREE_LEVELS = levels_of_three(LANES_X + LANES_H);

  // Cycles from issuing an address until each of its results.
  localparam int AT_SUMS = DECODER_LEVELS + 1;
  localparam int AT_OPERANDS = AT_SUMS + 3;
  localparam int AT_TREE = AT_OPERANDS + 2 + TREE_LEVELS;
  localparam int AT_Z = AT_TREE + 2;
  localparam int AT_C = AT_Z + 7;
  localparam int AT_H = AT_Z + 13;

  logic x_bank, bank, fresh, ends_sequence, done, first_pass, unit_issued;
  logic [X_BEAT-1:0] x_beat;
  logic [ADDRESS-1:0] address, weight_address;
  logic [UNIT-1:0] unit, c_read_unit, c_write_unit;

  brds_controller #(
      .PASSES(PASSES), .UNITS(UNITS), .UNIT(UNIT), .X_BEATS(X_BEATS), .X_BEAT(X_BEAT),
      .H_BEATS(H_BEATS), .QUEUE_DEPTH(QUEUE_DEPTH)
  ) controller (
      .clk, .rst, .hold, .x_valid, .x_last, .x_ready, .x_bank, .x_beat, .done, .busy, .bank, .fresh,
      .ends_sequence, .address, .unit, .first_pass, .unit_issued, .h_taken(h_valid && h_ready)
  );

  // The engines run in step, so they share these delayed copies of what was issued.
  logic decoding_first, summing_first, c_write, h_ready_in_engines;
  logic [UNIT+1:0] bias_row;

  brds_delay #(.WIDTH(1), .CYCLES(AT_SUMS)) to_decoder (
      .clk, .clear(1'b0), .early(first_pass), .late(decoding_first)
  );
  brds_delay #(.WIDTH(ADDRESS), .CYCLES(AT_OPERANDS - 1)) to_weights (
      .clk, .clear(1'b0), .early(address), .late(weight_address)
  );
  brds_delay #(.WIDTH(UNIT + 3), .CYCLES(AT_TREE)) to_accumulator (
      .clk, .clear(1'b0), .early({first_pass, unit, address[1:0]}), .late({summing_first, bias_row})
  );
  brds_delay #(.WIDTH(UNIT), .CYCLES(AT_Z + 3 - AT_TREE)) to_c_read (
      .clk, .clear(1'b0), .early(bias_row[UNIT+1:2]), .late(c_read_unit)
  );
  brds_delay #(.WIDTH(UNIT + 1), .CYCLES(AT_C)) to_c_write (
      .clk, .clear(rst), .early({unit_issued, unit}), .late({c_write, c_write_unit})
  );
  brds_delay #(.WIDTH(1), .CYCLES(AT_H - AT_C)) to_collector (
      .clk, .clear(rst), .early(c_write), .late(h_ready_in_engines)
  );

  logic h_write, h_last_beat;
  logic [H_BEAT-1:0] h_beat;
  logic [H_WORDS*BITS-1:0] h_words;
  logic [ENGINES*BITS-1:0] h_results;

  for (genvar q = 0; q < ENGINES; q++) begin : g_engine
    localparam int DIGITS = q > 999 ? 4 : q > 99 ? 3 : q > 9 ? 2 : 1;
    localparam logic [8*DIGITS-1:0] NUMBER = (8 * DIGITS)'({
      8'(48 + q / 1000), 8'(48 + q / 100 % 10), 8'(48 + q / 10 % 10), 8'(48 + q % 10)
    });

    logic [7:0] select;
    logic [LANES_X*BITS-1:0] x_weights, x_operands;
    logic [LANES_H*BITS-1:0] h_weights, h_operands;
    logic [BITS-1:0] bias, z, c_stored, c;

    // Every engine takes a table; the other memories are loaded engine by engine.
    assign select = load_select & (load_engine == 16'(q) ? 8'hff : 8'he0);

    brds_embedded_memory #(
        .BITS(BITS), .DEPTH(DEPTH), .DECODER_LEVELS(DECODER_LEVELS), .LOAD_BITS(LOAD_BITS),
        .SIDE(0), .LANES(LANES_X), .GAP(GAP_BITS_X), .SIZE(INPUT_SIZE), .WORDS(X_WORDS),
        .BEAT(X_BEAT),
        .WEIGHT_FILE({FOLDER, "/wx_q", NUMBER, ".mem"}),
        .GAP_FILE({FOLDER, "/adx_q", NUMBER, ".mem"})
    ) x_side (
        .clk, .load_select(select), .load_address, .load_data, .weight_address,
        .gap_address(address), .first_pass(decoding_first), .read_bank(bank), .read_zero(1'b0),
        .write(x_valid && x_ready), .write_bank(x_bank), .write_address(x_beat),
        .write_data(x_data), .weights(x_weights), .operands(x_operands)
    );

    brds_embedded_memory #(
        .BITS(BITS), .DEPTH(DEPTH), .DECODER_LEVELS(DECODER_LEVELS), .LOAD_BITS(LOAD_BITS),
        .SIDE(1), .LANES(LANES_H), .GAP(GAP_BITS_H), .SIZE(HIDDEN_SIZE), .WORDS(H_WORDS),
        .BEAT(H_BEAT),
        .WEIGHT_FILE({FOLDER, "/wh_q", NUMBER, ".mem"}),
        .GAP_FILE({FOLDER, "/adh_q", NUMBER, ".mem"})
    ) h_side (
        .clk, .load_select(select), .load_address, .load_data, .weight_address,
        .gap_address(address), .first_pass(decoding_first), .read_bank(bank), .read_zero(fresh),
        .write(h_write), .write_bank(!bank), .write_address(h_beat), .write_data(h_words),
        .weights(h_weights), .operands(h_operands)
    );

    brds_parameter_memory #(
        .WIDTH(BITS), .DEPTH(4 * UNITS), .NUMBER(4), .LOAD_BITS(LOAD_BITS),
        .FILE({FOLDER, "/b_q", NUMBER, ".mem"})
    ) bias_memory (
        .clk, .load_select(select), .load_address, .load_data,
        .address(bias_row[$clog2(4*UNITS)-1:0]), .data(bias)
    );

    brds_ram #(.WIDTH(BITS), .DEPTH(UNITS), .ADDRESS(UNIT)) c_memory (
        .clk, .write(c_write), .write_address(c_write_unit), .write_data(c),
        .read(1'b1), .read_address(c_read_unit), .read_data(c_stored)
    );

    brds_gate #(
        .BITS(BITS), .NEAREST(NEAREST), .WRAP(WRAP), .LANES_X(LANES_X), .LANES_H(LANES_H),
        .SHIFT_X(SHIFT_X), .SHIFT_H(SHIFT_H), .TREE_LEVELS(TREE_LEVELS)
    ) gate (
        .clk, .weights({h_weights, x_weights}), .operands({h_operands, x_operands}),
        .first_pass(summing_first), .bias, .z
    );

    brds_function #(
        .BITS(BITS), .NEAREST(NEAREST), .WRAP(WRAP), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER),
        .FRAC_Z(FRAC_Z), .FRAC_GATE(FRAC_GATE), .FRAC_C(FRAC_C), .FRAC_H(FRAC_H),
        .SIGMOID_SEGMENTS(SIGMOID_SEGMENTS), .SIGMOID_SHIFT(SIGMOID_SHIFT),
        .TANH_Z_SEGMENTS(TANH_Z_SEGMENTS), .TANH_Z_SHIFT(TANH_Z_SHIFT),
        .TANH_C_SEGMENTS(TANH_C_SEGMENTS), .TANH_C_SHIFT(TANH_C_SHIFT)
    ) pointwise (
        .clk, .load_select(select), .load_address, .load_data, .z,
        .c_before(fresh ? {BITS{1'b0}} : c_stored), .c, .h(h_results[q*BITS+:BITS])
    );
  end

  brds_collector #(
      .BITS(BITS), .SIZE(HIDDEN_SIZE), .ENGINES(ENGINES), .WORDS(H_WORDS), .BEAT(H_BEAT)
  ) collector (
      .clk, .rst, .take(h_ready_in_engines), .results(h_results), .write(h_write), .beat(h_beat),
      .words(h_words), .last_beat(h_last_beat), .done
  );

  brds_queue #(.WIDTH(H_WORDS * BITS + 1), .DEPTH(QUEUE_DEPTH)) queue (
      .clk, .rst, .push(h_write), .pushed({h_last_beat && ends_sequence, h_words}),
      .valid(h_valid), .ready(h_ready), .data({h_last, h_data})
  );
endmodule
