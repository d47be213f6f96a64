// Every engine's Gate module on the exact datapath. A unit's 4 * PASSES cycles go to its sums one
// after another, each in its own slots. Their z words then leave a cycle apart, as the paper's do:
// the last one AT_SUM + 5 cycles after the unit's last cycle was issued.
module brds_exact_gates #(
    parameter int LAYER       = 0,
    parameter int BITS        = 16,
    parameter int OPERAND     = 8,   // The bits of x and of h.
    parameter int ENGINES     = 1,
    parameter int UNITS       = 1,
    parameter int SECOND_UNITS = 0,
    parameter int X_WORDS     = 1,
    parameter int H_WORDS     = 1,
    parameter int X_BEAT      = 1,
    parameter int H_BEAT      = 1,
    parameter int AT_OPERANDS = 6,
    parameter int TREE_LEVELS = 0,
    parameter int LOAD_BITS   = 32,
    parameter     FOLDER      = "."
) (
    input  logic                       clk,
    input  logic                       rst,
    input  logic [                8:0] load_select,
    input  logic [               15:0] load_engine,
    input  logic [               31:0] load_address,
    input  logic [      LOAD_BITS-1:0] load_data,
    input  logic                       issuing,
    input  logic [                1:0] turn,     // Counts the cycles that are issued.
    input  logic                       second,
    input  logic                       stepped,  // A step's last cycle.
    input  logic                       x_read_half,
    input  logic                       x_write,
    input  logic                       x_write_half,
    input  logic [         X_BEAT-1:0] x_write_beat,
    input  logic [X_WORDS*OPERAND-1:0] x_write_data,
    input  logic                       h_read_half,
    input  logic                       h_read_zero,
    input  logic                       h_write,
    input  logic                       h_write_half,
    input  logic [         H_BEAT-1:0] h_write_beat,
    input  logic [H_WORDS*OPERAND-1:0] h_write_data,
    output logic [   ENGINES*BITS-1:0] z
);
  localparam int KIND = brds_accelerator_pkg::kind(LAYER);
  localparam bit SPLITS_N = KIND == brds_accelerator_pkg::CellGru;  // Its last two sums have a side each.
  localparam bit RESETS_BEFORE = KIND == brds_accelerator_pkg::CellGruResetBefore;
  localparam int PASSES = brds_accelerator_pkg::passes(LAYER);
  localparam int SECOND_PASSES = brds_accelerator_pkg::second_passes(LAYER);
  localparam int PASS = $clog2((PASSES > SECOND_PASSES ? PASSES : SECOND_PASSES) + 1);
  localparam int SUMS = RESETS_BEFORE ? 2 : 4;
  localparam int ROWS = UNITS * (SPLITS_N ? 3 : SUMS);  // Of each side, in the first sweep.
  localparam int BIASES = UNITS * SUMS + SECOND_UNITS, BIAS = $clog2(BIASES);
  localparam int SUM_X = brds_accelerator_pkg::sum_bits_x(LAYER);
  localparam int SUM_H = brds_accelerator_pkg::sum_bits_h(LAYER);
  localparam int SCALE = brds_accelerator_pkg::SCALE_BITS;
  localparam int AT_SUM = AT_OPERANDS + TREE_LEVELS + 2;

  logic slot_ends, row_ends, row_begins, has_x, has_h, summed, row_scaled;
  logic [PASS-1:0] pass;
  logic [1:0] slot, scaled_slot, leaving_slot;
  logic [BIAS-1:0] bias_row;

  assign slot_ends = issuing && pass == (second ? PASS'(SECOND_PASSES - 1) : PASS'(PASSES - 1));
  assign row_ends = slot_ends && (second ? &slot : slot[0] || !RESETS_BEFORE);
  assign has_x = issuing && (second ? RESETS_BEFORE : !(SPLITS_N && slot == 2'd3));
  assign has_h = issuing && !(SPLITS_N && slot == 2'd2);

  always_ff @(posedge clk) begin
    if (issuing) {pass, row_begins} <= {slot_ends ? PASS'(0) : pass + 1'b1, row_ends};
    if (slot_ends) slot <= slot + 1'b1;
    if (summed) bias_row <= bias_row + 1'b1;
    if (stepped || rst) bias_row <= '0;
    if (rst) {pass, slot, row_begins} <= {PASS'(0), 2'd0, 1'b1};
  end

  brds_delay #(.WIDTH(1), .CYCLES(AT_SUM - 2)) to_scales (.clk, .clear(rst), .early(row_ends), .late(summed));
  brds_delay #(.WIDTH(1), .CYCLES(5)) to_z (.clk, .clear(1'b0), .early(summed), .late(row_scaled));
  brds_delay #(.WIDTH(2), .CYCLES(AT_SUM + 3)) to_slot (.clk, .clear(1'b0), .early(slot), .late(scaled_slot));
  brds_delay #(.WIDTH(2), .CYCLES(AT_SUM + 4)) to_turn (.clk, .clear(1'b0), .early(turn), .late(leaving_slot));

  logic [ENGINES*SUM_X-1:0] x_sums;
  logic [ENGINES*SUM_H-1:0] h_sums;

  brds_exact_side #(
      .SIDE(0), .ENGINES(ENGINES), .OPERAND(OPERAND), .SUM(SUM_X), .BEAT_WORDS(X_WORDS), .BEAT(X_BEAT),
      .WEIGHT(brds_accelerator_pkg::weight_bits_x(LAYER)), .GAP(brds_accelerator_pkg::gap_bits_x(LAYER)),
      .ADDRESSES(brds_accelerator_pkg::addresses_x(LAYER)), .SIZE(brds_accelerator_pkg::input_size(LAYER)),
      .LANES(brds_accelerator_pkg::lanes_x(LAYER)), .ROWS(ROWS), .KEEP(brds_accelerator_pkg::keep_x(LAYER)),
      .SECOND_ROWS(RESETS_BEFORE ? SECOND_UNITS : 0), .SECOND_KEEP(brds_accelerator_pkg::keep_x(LAYER)),
      .AT_OPERANDS(AT_OPERANDS), .TREE_LEVELS(TREE_LEVELS), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER)
  ) x_side (
      .clk, .rst, .load_select, .load_engine, .load_address, .load_data, .second, .stepped, .row_begins,
      .row_ends, .has_row(has_x), .read_half(x_read_half), .read_zero(1'b0), .write(x_write),
      .write_half(x_write_half), .write_beat(x_write_beat), .write_data(x_write_data), .sums(x_sums)
  );

  brds_exact_side #(
      .SIDE(1), .ENGINES(ENGINES), .OPERAND(OPERAND), .SUM(SUM_H), .BEAT_WORDS(H_WORDS), .BEAT(H_BEAT),
      .WEIGHT(brds_accelerator_pkg::weight_bits_h(LAYER)), .GAP(brds_accelerator_pkg::gap_bits_h(LAYER)),
      .ADDRESSES(brds_accelerator_pkg::addresses_h(LAYER)), .SIZE(brds_accelerator_pkg::hidden_size(LAYER)),
      .LANES(brds_accelerator_pkg::lanes_h(LAYER)), .ROWS(ROWS), .KEEP(brds_accelerator_pkg::keep_h(LAYER)),
      .SECOND_ROWS(SECOND_UNITS), .SECOND_KEEP(brds_accelerator_pkg::second_keep(LAYER)),
      .AT_OPERANDS(AT_OPERANDS), .TREE_LEVELS(TREE_LEVELS), .LOAD_BITS(LOAD_BITS), .FOLDER(FOLDER)
  ) h_side (
      .clk, .rst, .load_select, .load_engine, .load_address, .load_data, .second, .stepped, .row_begins,
      .row_ends, .has_row(has_h), .read_half(h_read_half), .read_zero(h_read_zero), .write(h_write),
      .write_half(h_write_half), .write_beat(h_write_beat), .write_data(h_write_data), .sums(h_sums)
  );

  genvar q;
  generate
    for (q = 0; q < ENGINES; q++) begin : g_engine
      logic [BITS+2*SCALE-1:0] entry;
      logic [BITS-1:0] scaled;

      brds_engine_memory #(
          .WIDTH(BITS + 2 * SCALE), .DEPTH(BIASES), .ADDRESS(BIAS), .NUMBER(4), .ENGINE(q),
          .LOAD_BITS(LOAD_BITS), .STEM({FOLDER, "/b"})
      ) bias_memory (.clk, .load_select, .load_engine, .load_address, .load_data, .address(bias_row), .data(entry));

      brds_scaler #(
          .BITS(BITS), .SCALE(SCALE), .SUM_X(SUM_X), .SUM_H(SUM_H),
          .SHIFT_X(brds_accelerator_pkg::shift_x(LAYER)), .SHIFT_H(brds_accelerator_pkg::shift_h(LAYER)),
          .SECOND_SHIFT(brds_accelerator_pkg::second_shift(LAYER))
      ) scaler (
          .clk, .second, .x_sum(x_sums[q*SUM_X+:SUM_X]), .h_sum(h_sums[q*SUM_H+:SUM_H]), .entry, .z(scaled)
      );

      // A sum with several slots is whole in the last, and the others are 0.
      brds_ram #(.WIDTH(BITS), .DEPTH(4), .ADDRESS(2)) slots (
          .clk, .write(1'b1), .write_address(scaled_slot),
          .write_data(row_scaled || SECOND_PASSES == 0 ? scaled : '0), .read(1'b1),
          .read_address(leaving_slot), .read_data(z[q*BITS+:BITS])
      );
    end
  endgenerate
endmodule
