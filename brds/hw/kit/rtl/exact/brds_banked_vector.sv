// M_X or M_H for a dense matrix. Lane j reads only the columns j, j + LANES and so on, so the vector
// is stored once, in banks that are a beat wide. Operands follow their row by 2 cycles.
module brds_banked_vector #(
    parameter int BITS  = 8,
    parameter int WORDS = 1,  // Of a beat. It divides LANES.
    parameter int LANES = 1,
    parameter int ROWS  = 1,
    parameter int ROW   = 1,
    parameter int BEAT  = 1
) (
    input  logic                  clk,
    input  logic                  write,
    input  logic                  write_half,
    input  logic [      BEAT-1:0] write_beat,
    input  logic [WORDS*BITS-1:0] write_data,
    input  logic                  read_half,
    input  logic                  read_zero,
    input  logic [       ROW-1:0] read_row,
    output logic [LANES*BITS-1:0] operands
);
  localparam int BANKS = LANES / WORDS, BANK = BANKS > 1 ? $clog2(BANKS) : 1;
  localparam int WIDTH = WORDS * BITS, ADDRESS = $clog2(2 * ROWS);

  logic writing, half, was_odd;
  logic [ROW-1:0] row;
  logic [BANK-1:0] bank;
  logic [WIDTH-1:0] words;
  logic [LANES*BITS-1:0] stored;

  // A vector's beats come in order from 0, though one may come again. So counting finds its place.
  always_ff @(posedge clk) begin
    {writing, half, words} <= {write, write_half, write_data};
    if (write) begin
      was_odd <= write_beat[0];
      if (write_beat[0] != was_odd) {row, bank} <= bank == BANK'(BANKS - 1) ? {row + 1'b1, BANK'(0)} : {row, bank + 1'b1};
      if (write_beat == '0) {row, bank} <= '0;
    end
  end

  genvar n;
  generate
    for (n = 0; n < BANKS; n++) begin : g_bank
      brds_ram #(.WIDTH(WIDTH), .DEPTH(2 * ROWS), .ADDRESS(ADDRESS)) ram (
          .clk, .write(writing && bank == BANK'(n)), .write_address(ADDRESS'({row, half})),
          .write_data(words), .read(1'b1), .read_address(ADDRESS'({read_row, read_half})),
          .read_data(stored[n*WIDTH+:WIDTH])
      );
    end
  endgenerate

  always_ff @(posedge clk) operands <= read_zero ? '0 : stored;
endmodule
