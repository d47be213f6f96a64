// The LSTM Controller. It starts a step once its x has arrived and the output queue has room for
// all its h, so nothing inside a step ever stalls. It then issues one address a cycle. A second
// sweep, if the cell has one, starts when the first has ended.
module brds_controller #(
    parameter int PASSES        = 1,
    parameter int UNITS         = 1,
    parameter int SECOND_PASSES = 0,  // No more than the first's UNITS go through it.
    parameter int SECOND_UNITS  = 0,
    parameter bit HAS_START     = 0,  // A fresh step waits until the stored state is in memory.
    parameter int ADDRESS       = 2,
    parameter int UNIT          = 1,
    parameter int X_BEATS       = 1,
    parameter int X_BEAT        = 1,
    parameter int H_BEATS       = 1,
    parameter int QUEUE_DEPTH   = 2
) (
    input  logic               clk,
    input  logic               rst,
    input  logic               x_valid,
    input  logic [        1:0] x_ends,       // {sequence, packet}
    output logic               x_ready,
    output logic               x_half,
    output logic [ X_BEAT-1:0] x_beat,
    output logic               x_last_beat,
    input  logic               h_taken,
    input  logic               swept,        // A sweep's last cycle.
    input  logic               forget,       // Go on from the first state.
    input  logic               resume,       // Go on from the state in memory.
    output logic               no_steps,     // None is waiting or under way.
    output logic               no_outputs,
    output logic               busy,
    output logic               issuing,
    output logic               half,         // Holds this step's x.
    output logic               second,
    output logic               fresh,        // The step is a sequence's first.
    output logic [        1:0] ends,
    output logic [ADDRESS-1:0] address,
    output logic [   UNIT-1:0] unit,
    output logic               first_pass,
    output logic               unit_issued
);
  localparam bit TWO_SWEEPS = SECOND_PASSES > 0;
  localparam int MOST_PASSES = PASSES > SECOND_PASSES ? PASSES : SECOND_PASSES;
  localparam int PASS = $clog2(MOST_PASSES + 1);
  localparam int OWED = $clog2(QUEUE_DEPTH + 1);

  logic start, started, done, has_room, has_state, x_complete, last_pass, last_unit;
  logic in_second, last_sweep;
  logic [1:0] halves_full, half_0_ends, half_1_ends;
  logic [PASS-1:0] pass;
  logic [OWED-1:0] owed;  // Beats of h that are promised and not yet taken.

  assign x_ready = halves_full != 2'd2;
  assign x_last_beat = x_beat == X_BEAT'(X_BEATS - 1);
  assign x_complete = x_valid && x_ready && x_last_beat;
  assign ends = half ? half_1_ends : half_0_ends;
  assign second = TWO_SWEEPS && in_second;
  assign last_sweep = !TWO_SWEEPS || in_second;
  assign first_pass = MOST_PASSES == 1 || pass == '0;
  assign last_pass = MOST_PASSES == 1
      || pass == (second ? PASS'(SECOND_PASSES - 1) : PASS'(PASSES - 1));
  assign last_unit = unit == (second ? UNIT'(SECOND_UNITS - 1) : UNIT'(UNITS - 1));
  assign unit_issued = issuing && last_pass && &address[1:0];
  assign done = swept && last_sweep;
  assign has_state = !HAS_START || !(done ? ends[1] : fresh);
  assign start = (!busy || done) && halves_full > 2'(done) && has_room && has_state;
  assign no_steps = halves_full == '0;
  assign no_outputs = owed == '0;

  always_ff @(posedge clk) begin
    if (x_valid && x_ready) x_beat <= x_last_beat ? '0 : x_beat + 1'b1;
    if (x_complete) begin
      if (x_half) half_1_ends <= x_ends;
      else half_0_ends <= x_ends;
      x_half <= !x_half;
    end
    halves_full <= halves_full + 2'(x_complete) - 2'(done);

    // These lag a start by two cycles, and no step is that short.
    started <= start;
    owed <= owed + (started ? OWED'(H_BEATS) : '0) - OWED'(h_taken);
    has_room <= owed <= OWED'(QUEUE_DEPTH - H_BEATS);

    if (issuing) begin
      address <= address + 1'b1;
      if (&address[1:0]) pass <= last_pass ? '0 : pass + 1'b1;
      if (unit_issued) unit <= unit + 1'b1;
      if (unit_issued && last_unit) {issuing, unit} <= '0;
      if (unit_issued && last_unit && last_sweep) address <= '0;
    end
    if (swept && !last_sweep) {in_second, issuing} <= 2'b11;
    if (done) {busy, in_second, half, fresh} <= {2'b00, !half, ends[1]};
    if (start) {busy, issuing} <= 2'b11;
    if (resume) fresh <= 1'b0;
    if (forget || rst) fresh <= 1'b1;

    if (rst) begin
      {x_beat, x_half, halves_full, started, owed} <= '0;
      {issuing, address, pass, unit, busy, in_second, half} <= '0;
    end
  end
endmodule
