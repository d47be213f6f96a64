// The LSTM Controller. It starts a step once its x has arrived and the output queue has room for
// all its h, so nothing inside a step ever stalls. It then issues one address a cycle.
module brds_controller #(
    parameter int PASSES      = 1,
    parameter int UNITS       = 1,
    parameter int UNIT        = 1,
    parameter int X_BEATS     = 1,
    parameter int X_BEAT      = 1,
    parameter int H_BEATS     = 1,
    parameter int QUEUE_DEPTH = 2
) (
    input  logic                              clk,
    input  logic                              rst,
    input  logic                              hold,
    input  logic                              x_valid,
    input  logic                              x_last,
    output logic                              x_ready,
    output logic                              x_bank,
    output logic [                X_BEAT-1:0] x_beat,
    input  logic                              h_taken,
    input  logic                              done,           // The step's last cycle.
    output logic                              busy,
    output logic                              bank,           // Holds this step's x and h_(t-1).
    output logic                              fresh,          // The step starts from zero state.
    output logic                              ends_sequence,
    output logic [$clog2(4*PASSES*UNITS)-1:0] address,
    output logic [                  UNIT-1:0] unit,
    output logic                              first_pass,
    output logic                              unit_issued
);
  localparam int PASS = $clog2(PASSES + 1);
  localparam int OWED = $clog2(QUEUE_DEPTH + 1);

  logic issuing, start, x_complete, last_pass;
  logic [1:0] banks_full, bank_ends_sequence;
  logic [PASS-1:0] pass;
  logic [OWED-1:0] owed;  // Beats of h that are promised and not yet taken.

  assign x_ready = banks_full != 2'd2 && !rst;
  assign x_complete = x_valid && x_ready && x_beat == X_BEAT'(X_BEATS - 1);
  assign ends_sequence = bank_ends_sequence[bank];
  assign first_pass = pass == '0;
  assign last_pass = pass == PASS'(PASSES - 1);
  assign unit_issued = issuing && last_pass && &address[1:0];
  assign start = (!busy || done) && banks_full > 2'(done) && !hold
      && owed <= OWED'(QUEUE_DEPTH - H_BEATS);

  always_ff @(posedge clk) begin
    if (x_valid && x_ready) x_beat <= x_complete ? '0 : x_beat + 1'b1;
    if (x_complete) begin
      bank_ends_sequence[x_bank] <= x_last;
      x_bank <= !x_bank;
    end
    banks_full <= banks_full + 2'(x_complete) - 2'(done);
    owed <= owed + (start ? OWED'(H_BEATS) : '0) - OWED'(h_taken);

    if (issuing) begin
      address <= address + 1'b1;
      if (&address[1:0]) pass <= last_pass ? '0 : pass + 1'b1;
      if (unit_issued) unit <= unit + 1'b1;
      if (unit_issued && unit == UNIT'(UNITS - 1)) {issuing, address, unit} <= '0;
    end
    if (done) {busy, bank, fresh} <= {1'b0, !bank, ends_sequence};
    if (start) {busy, issuing} <= 2'b11;

    if (rst) begin
      {x_beat, x_bank, banks_full, owed, issuing, address, pass, unit, busy, bank} <= '0;
      fresh <= 1'b1;
    end
  end
endmodule
