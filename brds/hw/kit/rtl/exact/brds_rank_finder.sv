// Of 2^LEVELS items, whose lowest COUNT bits each count some things, finds the one that holds thing
// number `rank`, by halving. 2 cycles a level.
module brds_rank_finder #(
    parameter int LEVELS = 1,
    parameter int ITEM   = 1,
    parameter int COUNT  = 1,
    parameter int RANK   = 1
) (
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic                      clk,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic [(ITEM<<LEVELS)-1:0] items,
    input  logic [          RANK-1:0] rank,
    output logic [          RANK-1:0] place,
    output logic [          ITEM-1:0] item,
    output logic [          RANK-1:0] rest    // The thing's number within the item.
);
  genvar level, n;
  generate
    for (level = 0; level <= LEVELS; level++) begin : g_level
      localparam int ITEMS = 1 << (LEVELS - level), WIDTH = ITEMS * ITEM;
      logic [WIDTH-1:0] window;
      logic [RANK-1:0] wanted, found;

      if (level == 0) begin : g_all
        assign {window, wanted, found} = {items, rank, RANK'(0)};
      end else begin : g_half
        logic [2*WIDTH-1:0] both;
        logic [RANK-1:0] in_both, in_lower, so_far;
        logic is_upper;

        for (n = 0; n <= ITEMS; n++) begin : g_count
          logic [RANK-1:0] total;
          if (n == 0) begin : g_none
            assign total = '0;
          end else begin : g_more
            assign total = g_count[n-1].total + RANK'(g_level[level-1].window[(n-1)*ITEM+:COUNT]);
          end
        end

        assign is_upper = in_both >= in_lower;
        always_ff @(posedge clk) begin
          {both, in_both, so_far} <= {g_level[level-1].window, g_level[level-1].wanted, g_level[level-1].found};
          in_lower <= g_count[ITEMS].total;
          window <= is_upper ? both[WIDTH+:WIDTH] : both[0+:WIDTH];
          wanted <= is_upper ? in_both - in_lower : in_both;
          found <= RANK'({so_far, is_upper});
        end
      end
    end
  endgenerate

  assign {item, rest, place} = {g_level[LEVELS].window, g_level[LEVELS].wanted, g_level[LEVELS].found};
endmodule
