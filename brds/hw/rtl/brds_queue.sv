// The output queue. DEPTH is a power of two, and the controller never lets it overfill.
module brds_queue #(
    parameter int WIDTH = 1,
    parameter int DEPTH = 2
) (
    input  logic             clk,
    input  logic             rst,
    input  logic             push,
    input  logic [WIDTH-1:0] pushed,
    output logic             valid,
    input  logic             ready,
    output logic [WIDTH-1:0] data
);
  localparam int ADDRESS = $clog2(DEPTH);

  logic [ADDRESS:0] head, tail;
  logic pop;

  assign pop = head != tail && (!valid || ready);
  brds_ram #(.WIDTH(WIDTH), .DEPTH(DEPTH), .ADDRESS(ADDRESS)) ram (
      .clk,
      .write(push),
      .write_address(tail[ADDRESS-1:0]),
      .write_data(pushed),
      .read(pop),
      .read_address(head[ADDRESS-1:0]),
      .read_data(data)
  );

  always_ff @(posedge clk) begin
    if (push) tail <= tail + 1'b1;
    if (pop) head <= head + 1'b1;
    valid <= pop || (valid && !ready);
    if (rst) {head, tail, valid} <= '0;
  end
endmodule
