// One write port and one registered read port.
module brds_ram #(
    parameter int WIDTH    = 1,
    parameter int DEPTH    = 1,
    parameter int ADDRESS  = 1,
    parameter bit HAS_FILE = 0,
    parameter     FILE     = ""
) (
    input  logic               clk,
    input  logic               write,
    input  logic [ADDRESS-1:0] write_address,
    input  logic [  WIDTH-1:0] write_data,
    input  logic               read,
    input  logic [ADDRESS-1:0] read_address,
    output logic [  WIDTH-1:0] read_data
);
  // The cost model counts block RAMs by the same rule.
  if (DEPTH > 64) begin : g_storage
    (* ram_style = "block" *) logic [WIDTH-1:0] words[0:DEPTH-1];
  end else begin : g_storage
    (* ram_style = "distributed" *) logic [WIDTH-1:0] words[0:DEPTH-1];
  end

  if (HAS_FILE) begin : g_file
    initial $readmemh(FILE, g_storage.words);
  end

  always @(posedge clk) begin
    if (write) g_storage.words[write_address] <= write_data;
    if (read) read_data <= g_storage.words[read_address];
  end
endmodule
