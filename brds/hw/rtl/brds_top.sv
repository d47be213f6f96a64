// The accelerator: a chain of layers between two AXI4-Streams, and a third stream for new weights.
// A beat holds several words, each in a slot of whole bytes. TLAST ends a sequence, so the next
// step starts from zero state; it counts only on the last beat of a step.
`include "brds_parameters.svh"

module brds_top #(
    parameter FOLDER = "."  // The bundle, from where the tool runs.
) (
    input  logic                      aclk,
    input  logic                      aresetn,
    // The bits of a slot above the word are ignored.
    /* verilator lint_off UNUSEDSIGNAL */
    input  logic [ `BRDS_IN_BITS-1:0] s_axis_x_tdata,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                      s_axis_x_tlast,
    input  logic                      s_axis_x_tvalid,
    output logic                      s_axis_x_tready,
    output logic [`BRDS_OUT_BITS-1:0] m_axis_h_tdata,
    output logic                      m_axis_h_tlast,
    output logic                      m_axis_h_tvalid,
    input  logic                      m_axis_h_tready,
    input  logic [              31:0] s_axis_load_tdata,
    input  logic                      s_axis_load_tvalid,
    output logic                      s_axis_load_tready
);
  localparam int LAYERS = `BRDS_LAYERS;
  localparam int BITS = `BRDS_BITS;
  localparam int SLOT = `BRDS_SLOT_BITS;
  localparam int LOAD_BITS = `BRDS_LOAD_BITS;

  // Loading waits for the steps under way, and no step starts while it goes on.
  logic loading;
  logic [LAYERS-1:0] busy;
  logic [7:0] load_layer, load_select;
  logic [15:0] load_engine;
  logic [31:0] load_address;
  logic [LOAD_BITS-1:0] load_data;

  assign s_axis_load_tready = busy == '0 && aresetn;
  brds_loader #(.LOAD_BITS(LOAD_BITS)) loader (
      .clk(aclk), .rst(!aresetn), .beat_taken(s_axis_load_tvalid && s_axis_load_tready),
      .beat(s_axis_load_tdata), .active(loading), .layer(load_layer), .select(load_select),
      .engine(load_engine), .address(load_address), .data(load_data)
  );

  // Link n feeds layer n.
  logic [LAYERS:0] last, valid, ready;
  assign {last[0], valid[0], ready[LAYERS]} = {s_axis_x_tlast, s_axis_x_tvalid, m_axis_h_tready};
  assign {m_axis_h_tlast, m_axis_h_tvalid, s_axis_x_tready} = {last[LAYERS], valid[LAYERS], ready[0]};

  for (genvar n = 0; n < LAYERS; n++) begin : g_layer
    localparam int X_WORDS = `BRDS_X_WORDS(n);
    localparam int H_WORDS = `BRDS_H_WORDS(n);
    localparam int DIGITS = n > 9 ? 2 : 1;
    localparam logic [8*DIGITS-1:0] NUMBER = (8 * DIGITS)'({8'(48 + n / 10), 8'(48 + n % 10)});

    logic [X_WORDS*BITS-1:0] x_data;
    logic [H_WORDS*BITS-1:0] h_data;

    if (n > 0) begin : g_stacked
      assign x_data = g_layer[n-1].h_data;
    end else begin : g_first
      for (genvar w = 0; w < X_WORDS; w++) begin : g_word
        assign x_data[w*BITS+:BITS] = s_axis_x_tdata[w*SLOT+:BITS];
      end
    end
    for (genvar w = 0; w < (n == LAYERS - 1 ? H_WORDS : 0); w++) begin : g_output
      assign m_axis_h_tdata[w*SLOT+:SLOT] =
          SLOT'({{SLOT{h_data[(w+1)*BITS-1]}}, h_data[w*BITS+:BITS]});
    end

    brds_layer #(
        .BITS(BITS),
        .NEAREST(`BRDS_NEAREST),
        .WRAP(`BRDS_WRAP),
        .INPUT_SIZE(`BRDS_INPUT_SIZE(n)),
        .HIDDEN_SIZE(`BRDS_HIDDEN_SIZE(n)),
        .LANES_X(`BRDS_LANES_X(n)),
        .LANES_H(`BRDS_LANES_H(n)),
        .ENGINES(`BRDS_ENGINES(n)),
        .PASSES(`BRDS_PASSES(n)),
        .GAP_BITS_X(`BRDS_GAP_BITS_X(n)),
        .GAP_BITS_H(`BRDS_GAP_BITS_H(n)),
        .X_WORDS(`BRDS_X_WORDS(n)),
        .H_WORDS(`BRDS_H_WORDS(n)),
        .SHIFT_X(`BRDS_SHIFT_X(n)),
        .SHIFT_H(`BRDS_SHIFT_H(n)),
        .FRAC_Z(`BRDS_FRAC_Z(n)),
        .FRAC_GATE(`BRDS_FRAC_GATE(n)),
        .FRAC_C(`BRDS_FRAC_C(n)),
        .FRAC_H(`BRDS_FRAC_H(n)),
        .SIGMOID_SEGMENTS(`BRDS_SIGMOID_SEGMENTS(n)),
        .SIGMOID_SHIFT(`BRDS_SIGMOID_SHIFT(n)),
        .TANH_Z_SEGMENTS(`BRDS_TANH_Z_SEGMENTS(n)),
        .TANH_Z_SHIFT(`BRDS_TANH_Z_SHIFT(n)),
        .TANH_C_SEGMENTS(`BRDS_TANH_C_SEGMENTS(n)),
        .TANH_C_SHIFT(`BRDS_TANH_C_SHIFT(n)),
        .LOAD_BITS(LOAD_BITS),
        .FOLDER({FOLDER, "/layer", NUMBER})
    ) layer (
        .clk(aclk), .rst(!aresetn), .hold(loading || s_axis_load_tvalid), .busy(busy[n]),
        .load_select(load_layer == 8'(n) ? load_select : 8'd0),
        .load_engine, .load_address, .load_data,
        .x_data, .x_last(last[n]), .x_valid(valid[n]), .x_ready(ready[n]),
        .h_data, .h_last(last[n+1]), .h_valid(valid[n+1]), .h_ready(ready[n+1])
    );
  end
endmodule
