// The columns of LANES successive weights of a row, from its mask. Each lane finds the byte that
// holds its weight's bit, and then the bit. 2 * RANK + 1 cycles.
// Unused lanes find some column or other, which is harmless since their weights are 0.
module brds_mask_decoder #(
    parameter int LANES  = 1,
    parameter int RANK   = 3,  // At least 3.
    parameter int COLUMN = 1
) (
    input  logic                    clk,
    input  logic [   (1<<RANK)-1:0] mask,
    input  logic [        RANK-1:0] first_rank,  // How many of the row's weights come before lane 0's.
    output logic [LANES*COLUMN-1:0] columns
);
  localparam int BYTES = 1 << (RANK - 3);

  function automatic logic [3:0] ones(input logic [7:0] bits);
    ones = '0;
    for (int n = 0; n < 8; n++) ones = ones + 4'(bits[n]);
  endfunction

  logic [12*BYTES-1:0] counted;  // Each byte, above its count of ones.

  genvar n;
  generate
    for (n = 0; n < BYTES; n++) begin : g_byte
      always_ff @(posedge clk) counted[12*n+:12] <= {mask[8*n+:8], ones(mask[8*n+:8])};
    end

    for (n = 0; n < LANES; n++) begin : g_lane
      /* verilator lint_off UNUSEDSIGNAL */
      logic [RANK-1:0] rank, in_byte, byte_place, late_place;
      logic [11:0] own_byte;
      logic [2:0] bit_place;
      /* verilator lint_on UNUSEDSIGNAL */

      always_ff @(posedge clk) rank <= first_rank + RANK'(n);
      brds_rank_finder #(.LEVELS(RANK - 3), .ITEM(12), .COUNT(4), .RANK(RANK)) among_bytes (
          .clk, .items(counted), .rank, .place(byte_place), .item(own_byte), .rest(in_byte)
      );
      /* verilator lint_off PINCONNECTEMPTY */
      brds_rank_finder #(.LEVELS(3), .ITEM(1), .COUNT(1), .RANK(3)) among_bits (
          .clk, .items(own_byte[11:4]), .rank(in_byte[2:0]), .place(bit_place), .item(), .rest()
      );
      /* verilator lint_on PINCONNECTEMPTY */
      brds_delay #(.WIDTH(RANK), .CYCLES(6)) beside_bits (.clk, .clear(1'b0), .early(byte_place), .late(late_place));
      assign columns[n*COLUMN+:COLUMN] = COLUMN'({late_place, bit_place});
    end
  endgenerate
endmodule
