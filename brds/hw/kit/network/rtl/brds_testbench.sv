// Runs the golden sequence twice, and compares the outputs and the cycles of a step. Run it in the
// bundle's folder. Its last line is PASS or FAIL.
//   +stall=N  holds each stream back in N% of cycles
//   +reload   first sends rtl/load.mem through the load port
//   +strict   makes FAIL an error of the simulator's own
module brds_testbench;
  localparam int BITS = brds_accelerator_pkg::BITS, SLOT = brds_accelerator_pkg::SLOT_BITS;
  localparam int INPUTS = brds_accelerator_pkg::INPUTS, OUTPUTS = brds_accelerator_pkg::OUTPUTS;
  localparam int STEPS = brds_accelerator_pkg::GOLDEN_STEPS, SEQUENCES = 2;
  localparam int CYCLES = brds_accelerator_pkg::CYCLES_PER_STEP;
  localparam int LOAD_BEATS = brds_accelerator_pkg::LOAD_BEATS;
  localparam int ENGINES = brds_accelerator_pkg::ENGINES, PATIENCE = 1000 + 4 * ENGINES * CYCLES;

  logic clk = 0, resetn = 0;
  logic [SLOT-1:0] x_data = 0, y_data;
  logic [31:0] load_data = 0;
  logic x_last = 0, x_valid = 0, x_ready, y_last, y_valid, y_ready = 0, load_valid = 0, load_ready;

  brds_top dut (
      .aclk(clk), .aresetn(resetn),
      .s_axis_x_tdata(x_data), .s_axis_x_tlast(x_last),
      .s_axis_x_tvalid(x_valid), .s_axis_x_tready(x_ready),
      .m_axis_h_tdata(y_data), .m_axis_h_tlast(y_last),
      .m_axis_h_tvalid(y_valid), .m_axis_h_tready(y_ready),
      .s_axis_load_tdata(load_data), .s_axis_load_tvalid(load_valid),
      .s_axis_load_tready(load_ready)
  );

  logic [BITS-1:0] x_golden[0:STEPS*INPUTS-1];
  logic [BITS-1:0] y_golden[0:STEPS*OUTPUTS-1];
  logic [31:0] load_stream[0:LOAD_BEATS-1];
  logic [31:0] noise = 32'h2545f491;
  logic [SLOT-1:0] wanted;
  int stall, to_load;
  int cycle = 0, quiet = 0, faults = 0, loaded = 0, sent = 0, received = 0, step_ended = 0;

  initial begin
    if (!$value$plusargs("stall=%d", stall)) stall = 0;
    to_load = $test$plusargs("reload") ? LOAD_BEATS : 0;
    if (to_load > 0) $readmemh("rtl/load.mem", load_stream);
    $readmemh("golden/x.mem", x_golden);
    $readmemh("golden/y.mem", y_golden);
    forever #5 clk = !clk;
  end

  always @(posedge clk) begin
    {cycle, resetn} <= {cycle + 32'd1, cycle >= 3};
    noise <= noise * 32'd1664525 + 32'd1013904223;
    quiet <= x_valid && x_ready || y_valid && y_ready || load_valid && load_ready ? 0 : quiet + 1;
    if (resetn && (!load_valid || load_ready)) begin
      load_valid <= 0;
      if (loaded < to_load && noise[31:24] % 100 >= stall / 4) begin
        {load_valid, load_data} <= {1'b1, load_stream[loaded]};
        loaded <= loaded + 1;
      end
    end
    if (resetn && loaded == to_load && (!x_valid || x_ready)) begin
      x_valid <= 0;
      if (sent < SEQUENCES * STEPS * INPUTS && noise[31:24] % 100 >= stall) begin
        x_data <= SLOT'(x_golden[sent%(STEPS*INPUTS)]);
        {x_valid, x_last} <= {1'b1, (sent + 1) % (STEPS * INPUTS) == 0};
        sent <= sent + 1;
      end
    end
    y_ready <= noise[23:16] % 100 >= stall;
    if (resetn && y_valid && y_ready) begin
      wanted = SLOT'($signed(y_golden[received%(STEPS*OUTPUTS)]));
      if (y_data !== wanted) begin
        $display("DIFFERS layer 0 step %0d unit %0d output: %h, not %h", received / OUTPUTS,
                 received % OUTPUTS, y_data, wanted);
        faults++;
      end
      if (y_last !== ((received + 1) % (STEPS * OUTPUTS) == 0)) begin
        $display("ERROR TLAST is wrong at step %0d", received / OUTPUTS);
        faults++;
      end
      if ((received + 1) % OUTPUTS == 0) begin
        // A sequence's first step also sets the state, and so takes longer. The engines before the
        // last may have worked ahead meanwhile.
        if (stall == 0 && received / OUTPUTS % STEPS > 0
            && (ENGINES > 1 ? cycle - step_ended > CYCLES : cycle - step_ended != CYCLES)) begin
          $display("ERROR a step took %0d cycles, not %0d", cycle - step_ended, CYCLES);
          faults++;
        end
        step_ended <= cycle;
      end
      received <= received + 1;
    end
    if (received == SEQUENCES * STEPS * OUTPUTS || faults > 200 || quiet > PATIENCE) begin
      if (quiet > PATIENCE) begin
        $display("ERROR the streams stopped at cycle %0d", cycle);
        faults++;
      end
      if (faults == 0) $display("PASS %0d words", received);
      else if ($test$plusargs("strict")) $fatal(1, "FAIL");
      else $display("FAIL");
      $finish;
    end
  end
endmodule
