// result = clamp(round(left * right, shift) + addend), in 7 cycles. The product is made of pieces
// that each fit a DSP block.
module brds_multiply_add #(
    parameter int LEFT   = 16,
    parameter int RIGHT  = 16,
    parameter int BITS   = 16,
    parameter int NARROW = 8,
    parameter bit FLOORS = 0,
    parameter bit WRAPS  = 0
) (
    input  logic             clk,
    input  logic             rst,
    input  logic [ LEFT-1:0] left,
    input  logic [RIGHT-1:0] right,
    input  logic [ BITS-1:0] addend,
    input  logic             valid,
    input  logic [      6:0] shift,         // These three are an instruction's, and so hold still.
    input  logic             is_narrow,
    input  logic             is_rectified,
    output logic [ BITS-1:0] result,
    output logic             result_valid
);
  localparam int PIECE = 17, TILE = 2 * PIECE + 2, WIDE = LEFT + RIGHT;
  localparam int LEFTS = (LEFT + PIECE - 2) / PIECE, RIGHTS = (RIGHT + PIECE - 2) / PIECE;

  logic [LEFTS*PIECE:0] whole_left;
  logic [RIGHTS*PIECE:0] whole_right;
  assign whole_left  = (LEFTS * PIECE + 1)'($signed(left));
  assign whole_right = (RIGHTS * PIECE + 1)'($signed(right));

  genvar l, r;
  generate
    for (r = 0; r < RIGHTS; r++) begin : g_row
      logic [WIDE-1:0] row, total;
      for (l = 0; l < LEFTS; l++) begin : g_tile
        logic signed [PIECE:0] a, b;  // Only the highest piece has a sign.
        /* verilator lint_off UNUSEDSIGNAL */
        logic signed [TILE-1:0] tile;
        /* verilator lint_on UNUSEDSIGNAL */
        logic [WIDE-1:0] so_far;
        assign a = {l == LEFTS - 1 && whole_left[LEFTS*PIECE], whole_left[l*PIECE+:PIECE]};
        assign b = {r == RIGHTS - 1 && whole_right[RIGHTS*PIECE], whole_right[r*PIECE+:PIECE]};
        always_ff @(posedge clk) tile <= a * b;
        if (l == 0) begin : g_first
          assign so_far = WIDE'(tile);
        end else begin : g_further
          assign so_far = g_tile[l-1].so_far + (WIDE'(tile) << l * PIECE);
        end
      end
      always_ff @(posedge clk) row <= g_tile[LEFTS-1].so_far;
      if (r == 0) begin : g_first
        assign total = row;
      end else begin : g_further
        assign total = g_row[r-1].total + (row << r * PIECE);
      end
    end
  endgenerate

  // One bit below the result is kept, to round by.
  logic [WIDE-1:0] product;
  logic signed [WIDE:0] coarse, fine;
  /* verilator lint_off UNUSEDSIGNAL */
  logic [WIDE:0] twice;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [BITS-1:0] late_addend, lowest;
  logic is_negative, fits;
  assign is_negative = twice[WRAPS ? BITS : WIDE];
  assign fits = is_narrow ? twice[WIDE:NARROW] == {(WIDE - NARROW + 1) {is_negative}}
      : twice[WIDE:BITS] == {(WIDE - BITS + 1) {is_negative}};
  assign lowest = {BITS{1'b1}} << (is_narrow ? NARROW - 1 : BITS - 1);

  always_ff @(posedge clk) begin
    product <= g_row[RIGHTS-1].total;
    coarse <= $signed({product, 1'b0}) >>> {shift[6:3], 3'd0};
    fine <= coarse >>> shift[2:0];
    twice <= fine + (WIDE + 1)'($signed({late_addend, !FLOORS}));
    if (is_negative && is_rectified) result <= '0;
    else result <= WRAPS || fits ? twice[BITS:1] : is_negative ? lowest : ~lowest;
  end

  brds_delay #(.WIDTH(BITS), .CYCLES(5)) beside (.clk, .clear(1'b0), .early(addend), .late(late_addend));
  brds_delay #(.CYCLES(7)) for_all (.clk, .clear(rst), .early(valid), .late(result_valid));
endmodule
