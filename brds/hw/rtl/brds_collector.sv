// Turns the engines' h words, which come all at once, into beats of WORDS words, one a cycle.
// Units past the layer's last become 0, and beats that hold only those are dropped.
// `coming` and `done` lead the words by LEAD cycles, so the next step starts while they are stored.
module brds_collector #(
    parameter int BITS    = 16,
    parameter int SIZE    = 1,
    parameter int ENGINES = 1,
    parameter int WORDS   = 1,
    parameter int BEAT    = 1,
    parameter int LEAD    = 1
) (
    input  logic                    clk,
    input  logic                    rst,
    input  logic                    coming,
    input  logic [ENGINES*BITS-1:0] results,
    output logic                    write,
    output logic [        BEAT-1:0] beat,
    output logic [  WORDS*BITS-1:0] words,
    output logic                    last_beat,
    output logic                    done
);
  localparam int GROUP = ENGINES / WORDS;
  localparam int BEATS = (SIZE + WORDS - 1) / WORDS;
  localparam int SLOTS = (SIZE + ENGINES - 1) / ENGINES * GROUP;
  localparam int SLOT = $clog2(SLOTS + 1);
  localparam int SPARE = (BEATS * WORDS - SIZE) * BITS;
  localparam logic [WORDS*BITS-1:0] REAL_WORDS = {(WORDS * BITS) {1'b1}} >> SPARE;

  logic take;
  logic [ENGINES*BITS-1:0] waiting;
  logic [GROUP-1:0] occupied;
  logic [SLOT-1:0] slot;

  assign done = occupied[0] && slot == SLOT'(SLOTS - 1);
  always_ff @(posedge clk) begin
    occupied <= rst ? '0 : coming ? '1 : occupied >> 1;
    slot     <= rst || done ? '0 : slot + SLOT'(occupied[0]);
  end

  brds_delay #(.WIDTH(BEAT + 3), .CYCLES(LEAD)) to_words (
      .clk, .clear(rst),
      .early({coming, occupied[0] && slot < SLOT'(BEATS), slot == SLOT'(BEATS - 1), slot[BEAT-1:0]}),
      .late({take, write, last_beat, beat})
  );
  always_ff @(posedge clk) waiting <= take ? results : waiting >> WORDS * BITS;
  assign words = waiting[WORDS*BITS-1:0] & (last_beat ? REAL_WORDS : '1);
endmodule
