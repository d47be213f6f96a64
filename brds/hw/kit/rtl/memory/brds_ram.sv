// One write port and one registered read port. A word that is read while it is written is
// undefined, which spares the tools a bypass; simulation spoils such a word, so that any use shows.
module brds_ram #(
    parameter int WIDTH    = 1,
    parameter int DEPTH    = 1,
    parameter int ADDRESS  = 1,
    parameter bit IN_BLOCK = DEPTH > 64,  // The cost model counts block RAMs by the same rule.
    parameter bit HAS_FILE = 0,
    parameter     FILE     = "",
    parameter int SPARE    = 0            // Words past the last, which are never used.
) (
    input  logic               clk,
    input  logic               write,
    input  logic [ADDRESS-1:0] write_address,
    input  logic [  WIDTH-1:0] write_data,
    input  logic               read,
    input  logic [ADDRESS-1:0] read_address,
    output logic [  WIDTH-1:0] read_data
);
  generate
    if (IN_BLOCK) begin : g_storage
      (* ram_style = "block", no_rw_check *) logic [WIDTH-1:0] words[0:DEPTH+SPARE-1];
    end else begin : g_storage
      (* ram_style = "distributed", no_rw_check *) logic [WIDTH-1:0] words[0:DEPTH-1];
    end

    if (HAS_FILE) begin : g_file
      initial $readmemh(FILE, g_storage.words, 0, DEPTH - 1);
    end
  endgenerate

`ifndef SYNTHESIS
  // synthesis translate_off
  initial for (int n = 0; n < (HAS_FILE ? 0 : DEPTH); n++) g_storage.words[n] = '1;
  // synthesis translate_on
`endif

  always @(posedge clk) begin
    if (write) g_storage.words[write_address] <= write_data;
    if (read) read_data <= g_storage.words[read_address];
`ifndef SYNTHESIS
    // synthesis translate_off
    if (read && write && read_address == write_address) read_data <= ~write_data;
    if (read && 32'(read_address) >= DEPTH) read_data <= '1;  // An X would outlive a weight of 0.
    // synthesis translate_on
`endif
  end
endmodule
