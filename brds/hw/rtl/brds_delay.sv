// CYCLES registers in a row; at least one.
module brds_delay #(
    parameter int WIDTH  = 1,
    parameter int CYCLES = 1
) (
    input  logic             clk,
    input  logic             clear,
    input  logic [WIDTH-1:0] early,
    output logic [WIDTH-1:0] late
);
  logic [CYCLES*WIDTH-1:0] stages;

  if (CYCLES == 1) begin : g_one
    always_ff @(posedge clk) stages <= clear ? '0 : early;
  end else begin : g_many
    always_ff @(posedge clk) stages <= clear ? '0 : {stages[(CYCLES-1)*WIDTH-1:0], early};
  end
  assign late = stages[(CYCLES-1)*WIDTH+:WIDTH];
endmodule
