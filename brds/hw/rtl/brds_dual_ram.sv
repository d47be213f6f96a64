// Two ports with registered reads, as a block RAM has. Port A can also write.
module brds_dual_ram #(
    parameter int WIDTH   = 1,
    parameter int DEPTH   = 1,
    parameter int ADDRESS = 1
) (
    input  logic               clk,
    input  logic               write,
    input  logic [  WIDTH-1:0] write_data,
    input  logic [ADDRESS-1:0] address_a,
    input  logic [ADDRESS-1:0] address_b,
    output logic [  WIDTH-1:0] data_a,
    output logic [  WIDTH-1:0] data_b
);
  if (DEPTH > 64) begin : g_storage
    (* ram_style = "block" *) logic [WIDTH-1:0] words[0:DEPTH-1];
  end else begin : g_storage
    (* ram_style = "distributed" *) logic [WIDTH-1:0] words[0:DEPTH-1];
  end

  always @(posedge clk) begin
    if (write) g_storage.words[address_a] <= write_data;
    data_a <= g_storage.words[address_a];
    data_b <= g_storage.words[address_b];
  end
endmodule
