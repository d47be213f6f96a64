// Rewrites memories from a stream of 32-bit beats. For each memory the stream holds:
//   {layer[7:0], memory[7:0], engine[15:0]}, the number of words, the beats in a word,
// and then the words from address 0, each with its lowest bits first.
// Memories are numbered wx, wh, adx, adh, b, sigmoid, tanh_z, tanh_c, from 0.
module brds_loader #(
    parameter int LOAD_BITS = 32
) (
    input  logic                 clk,
    input  logic                 rst,
    input  logic                 beat_taken,
    input  logic [         31:0] beat,
    output logic                 active,
    output logic [          7:0] layer,
    output logic [          7:0] select,      // One-hot, in the cycle in which a word is whole.
    output logic [         15:0] engine,
    output logic [         31:0] address,
    output logic [LOAD_BITS-1:0] data
);
  localparam logic [1:0] TARGET = 0, DEPTH = 1, LENGTH = 2, WORDS = 3;

  logic [1:0] expecting;
  logic [7:0] memory;
  logic [31:0] words_left, next_address;
  logic [15:0] length, part;
  logic word_ends;

  assign active = expecting != TARGET || select != '0;
  assign word_ends = part == length - 16'd1;

  for (genvar n = 0; n < LOAD_BITS / 32; n++) begin : g_part
    always_ff @(posedge clk)
      if (beat_taken && expecting == WORDS && part == 16'(n)) data[32*n+:32] <= beat;
  end

  always_ff @(posedge clk) begin
    select <= '0;
    if (beat_taken) begin
      if (expecting != WORDS) expecting <= expecting + 2'd1;
      case (expecting)
        TARGET: {layer, memory, engine} <= beat;
        DEPTH:  {words_left, next_address} <= {beat, 32'd0};
        LENGTH: {length, part} <= {beat[15:0], 16'd0};
        WORDS: begin
          part <= word_ends ? '0 : part + 16'd1;
          if (word_ends) begin
            select <= 8'd1 << memory;
            address <= next_address;
            next_address <= next_address + 32'd1;
            words_left <= words_left - 32'd1;
            if (words_left == 32'd1) expecting <= TARGET;
          end
        end
      endcase
    end
    if (rst) {expecting, select} <= '0;
  end
endmodule
