// Runs the golden sequence twice, and compares every layer's h and c words, its cycles a step
// and the outputs, and says how long the first sequence took. Run it in the bundle's folder.
// Its last line is PASS or FAIL.
//   +stall=N  holds each stream back in N% of cycles
//   +reload   first sends rtl/load.mem through the load port
//   +strict   makes FAIL an error of the simulator's own
// With BRDS_NETLIST defined it looks only at the ports, as it must for a synthesised design.
module brds_testbench;
  localparam int LAYERS = brds_accelerator_pkg::LAYERS;
  localparam int BITS = brds_accelerator_pkg::BITS;
  localparam int OPERAND = brds_accelerator_pkg::ACTIVATION_BITS;
  localparam int SLOT = brds_accelerator_pkg::SLOT_BITS;
  localparam int STEPS = brds_accelerator_pkg::GOLDEN_STEPS;
  localparam int SLOWEST = brds_accelerator_pkg::SLOWEST_CYCLES;
  localparam int LOAD_BEATS = brds_accelerator_pkg::LOAD_BEATS;
  localparam int SEQUENCES = 2;
  localparam int X_SIZE = brds_accelerator_pkg::input_size(0);
  localparam int X_WORDS = brds_accelerator_pkg::x_words(0);
  localparam int X_BEATS = (X_SIZE + X_WORDS - 1) / X_WORDS;
  localparam bit HAS_HEAD = brds_accelerator_pkg::HAS_HEAD;
  localparam int OUT_STEPS =
      brds_accelerator_pkg::HEAD_GIVES == brds_accelerator_pkg::GivesEach ? STEPS : 1;
  localparam int HALVES = HAS_HEAD ? 1 : 1 + brds_accelerator_pkg::paired(LAYERS - 1);
  // The main part of the output is the last layer's h, or what a head makes of it.
  localparam int H_SIZE = brds_accelerator_pkg::MAIN_SIZE;
  localparam int MAIN_WORDS = brds_accelerator_pkg::MAIN_WORDS;
  localparam int HALF_SIZE = H_SIZE / HALVES;
  // A layer's golden vectors are in its own order of steps.
  localparam bit X_FLIPPED = brds_accelerator_pkg::direction(0) != brds_accelerator_pkg::DirectionForward;
  localparam bit H_FLIPPED =
      !HAS_HEAD && brds_accelerator_pkg::direction(LAYERS - 1) == brds_accelerator_pkg::DirectionBackward;
  localparam int SUSTAINED = brds_accelerator_pkg::SUSTAINED_CYCLES;
  localparam int BETWEEN = brds_accelerator_pkg::SEQUENCE_CYCLES;
  localparam int H_WORDS = brds_accelerator_pkg::OUT_BITS / SLOT;
  localparam int H_BEATS = brds_accelerator_pkg::OUT_BEATS;
  localparam int JAM = 12 * SLOWEST;  // With stalls, the first h waits this long.
  localparam int PATIENCE = 1000 + JAM + LAYERS * (4 * SLOWEST + (STEPS + 12) * SUSTAINED) + BETWEEN;

  logic clk = 0, resetn = 0;
  logic [brds_accelerator_pkg::IN_BITS-1:0] x_data = 0;
  logic [brds_accelerator_pkg::OUT_BITS-1:0] h_data;
  logic [31:0] load_data = 0;
  logic x_last = 0, x_valid = 0, x_ready, h_last, h_valid, h_ready = 0, load_valid = 0, load_ready;

  brds_top dut (
      .aclk(clk), .aresetn(resetn),
      .s_axis_x_tdata(x_data), .s_axis_x_tlast(x_last),
      .s_axis_x_tvalid(x_valid), .s_axis_x_tready(x_ready),
      .m_axis_h_tdata(h_data), .m_axis_h_tlast(h_last),
      .m_axis_h_tvalid(h_valid), .m_axis_h_tready(h_ready),
      .s_axis_load_tdata(load_data), .s_axis_load_tvalid(load_valid),
      .s_axis_load_tready(load_ready)
  );

  logic [BITS-1:0] x_golden[0:STEPS*X_SIZE-1];
  logic [BITS-1:0] first_half_golden[0:OUT_STEPS*HALF_SIZE-1];
  logic [BITS-1:0] output_golden[0:OUT_STEPS*HALF_SIZE-1];
  bit [BITS-1:0] tapped_golden[0:OUT_STEPS*H_BEATS*H_WORDS-1];  // The other parts, slot by slot.
  logic [31:0] load_stream[0:LOAD_BEATS-1];
  int stall, to_load;
  int cycle = 0, quiet = 0, faults = 0, compared = 0;
  int loaded = 0, sent = 0, received = 0, step_ended = 0, period = 0, jammed = 0, first_ended = 0;
  int began = 0;

  initial begin
    if (!$value$plusargs("stall=%d", stall)) stall = 0;
    to_load = $test$plusargs("reload") ? LOAD_BEATS : 0;
    if (to_load > 0) $readmemh("rtl/load.mem", load_stream);
    $readmemh("layer0/x.mem", x_golden);
    if (HAS_HEAD) $readmemh("head/y.mem", output_golden);
    else begin
      $readmemh($sformatf("layer%0d/h.mem", LAYERS - 1), output_golden);
      $readmemh($sformatf("layer%0d/h.mem", LAYERS - HALVES), first_half_golden);
    end
    forever #5 clk = !clk;
  end

  // Stalls come in bursts too, since single cycles would never empty or fill the queues.
  logic [31:0] noise = 32'h2545f491;
  logic input_paused = 0, output_paused = 0;
  always @(posedge clk) begin
    noise <= noise * 32'd1664525 + 32'd1013904223;
    if (cycle % (3 * SLOWEST / 2) == 0) begin
      input_paused  <= !input_paused && noise[31:24] % 100 < stall;
      output_paused <= !output_paused && noise[23:16] % 100 < stall;
    end
  end

  task automatic compare(input string name, input int layer, input int step, input int unit,
                         input logic [BITS-1:0] found, input logic [BITS-1:0] wanted);
    compared++;
    if (found !== wanted) begin
      $display("DIFFERS layer %0d step %0d unit %0d %s: %h, not %h", layer, step, unit, name, found,
               wanted);
      faults++;
    end
  endtask

`ifndef BRDS_NETLIST
  genvar n, q;
  for (n = 0; n < LAYERS; n++) begin : g_layer
    localparam int CYCLES = brds_accelerator_pkg::cycles_per_step(n);
    localparam int SIZE = brds_accelerator_pkg::hidden_size(n);
    localparam int OUTPUTS = brds_accelerator_pkg::output_size(n);
    localparam int WORDS = brds_accelerator_pkg::h_words(n);
    localparam int ENGINES = brds_accelerator_pkg::engines(n);

    logic [BITS-1:0] h_golden[0:STEPS*OUTPUTS-1];
    logic [BITS-1:0] c_golden[0:STEPS*SIZE-1];
    int step = 0, stored = 0, cycles = 0;  // A step's last h is stored after it is done.

    initial begin
      $readmemh($sformatf("layer%0d/h.mem", n), h_golden);
      $readmemh($sformatf("layer%0d/c.mem", n), c_golden);
    end

    for (q = 0; q < ENGINES; q++) begin : g_engine
      int unit, c_step = 0;
      always @(posedge clk)
        if (resetn && dut.core.g_layer[n].layer.c_write) begin
          unit = dut.core.g_layer[n].layer.c_write_unit * ENGINES + q;
          if (unit < SIZE)
            compare("c", n, c_step, unit, dut.core.g_layer[n].layer.g_engine[q].c,
                    c_golden[c_step%STEPS*SIZE+unit]);
          if (unit - q + ENGINES >= SIZE) c_step <= c_step + 1;
        end
    end

    int first;
    always @(posedge clk)
      if (resetn) begin
        first = dut.core.g_layer[n].layer.h_beat * WORDS;
        if (dut.core.g_layer[n].layer.h_push)
          for (int w = 0; w < WORDS && first + w < OUTPUTS; w++)
            compare("h", n, stored, first + w,
                    BITS'($signed(dut.core.g_layer[n].layer.h_words[w*OPERAND+:OPERAND])),
                    h_golden[stored%STEPS*OUTPUTS+first+w]);
        if (dut.core.g_layer[n].layer.h_push && first + WORDS >= OUTPUTS) stored <= stored + 1;
        if (dut.core.g_layer[n].layer.controller.busy) cycles = cycles + 1;
        if (dut.core.g_layer[n].layer.controller.done) begin
          if (step == 0) $display("CYCLES layer %0d: %0d", n, cycles);
          if (cycles != CYCLES) begin
            $display("ERROR layer %0d step %0d took %0d cycles, not %0d", n, step, cycles, CYCLES);
            faults++;
          end
          step <= step + 1;
          cycles = 0;
        end
      end
  end
`endif

  function automatic int in_order(input bit flipped, input int step);
    in_order = flipped ? STEPS - 1 - step % STEPS : step % STEPS;
  endfunction

  for (genvar tap = 0; tap < 2 * LAYERS; tap++) begin : g_tap
    localparam int N = tap / 2;
    localparam bit IS_C = tap % 2 == 1;
    localparam int WORDS = brds_accelerator_pkg::h_words(N);
    localparam int SIZE = IS_C ? brds_accelerator_pkg::hidden_size(N) : brds_accelerator_pkg::output_size(N);
    localparam int PLACE = IS_C ? brds_accelerator_pkg::c_place(N) : brds_accelerator_pkg::h_place(N);
    localparam bit FLIPPED =
        !IS_C && brds_accelerator_pkg::direction(N) == brds_accelerator_pkg::DirectionBackward;

    if ((IS_C ? brds_accelerator_pkg::sends_c(N) : brds_accelerator_pkg::sends_h(N)) != 0) begin : g_sent
      logic [BITS-1:0] golden[0:STEPS*SIZE-1];
      initial begin
        $readmemh($sformatf("layer%0d/%s.mem", N, IS_C ? "c" : "h"), golden);
        for (int step = 0; step < STEPS; step++)
          for (int unit = 0; unit < SIZE; unit++)
            tapped_golden[(step*H_BEATS+unit/WORDS)*H_WORDS+PLACE+unit%WORDS] =
                golden[in_order(FLIPPED, step)*SIZE+unit];
      end
    end
  end

  int place, out_step, lane;
  bit is_main;
  logic [BITS-1:0] wanted;
  always @(posedge clk) begin
    cycle  <= cycle + 1;
    resetn <= cycle >= 3;
    quiet  <= (x_valid && x_ready) || (h_valid && h_ready) || (load_valid && load_ready) ? 0 : quiet + 1;

    if (resetn && (!load_valid || load_ready)) begin
      load_valid <= 0;
      if (loaded < to_load && noise[31:24] % 100 >= stall / 4) begin
        {load_valid, load_data} <= {1'b1, load_stream[loaded]};
        loaded <= loaded + 1;
      end
    end

    if (resetn && loaded == to_load && (!x_valid || x_ready)) begin
      x_valid <= 0;
      if (sent < SEQUENCES * STEPS * X_BEATS && !input_paused && noise[31:24] % 100 >= stall) begin
        for (int w = 0; w < X_WORDS; w++) begin
          place = sent % X_BEATS * X_WORDS + w;
          x_data[w*SLOT+:BITS] <=
              place < X_SIZE ? x_golden[in_order(X_FLIPPED, sent/X_BEATS)*X_SIZE+place] : '0;
        end
        {x_valid, x_last} <= {1'b1, (sent + 1) % (STEPS * X_BEATS) == 0};
        sent <= sent + 1;
      end
    end

    if (resetn && x_valid && x_ready && began == 0) began <= cycle;
    if (h_valid) jammed <= jammed + 1;
    h_ready <= !output_paused && noise[23:16] % 100 >= stall && (stall == 0 || jammed > JAM);
    if (resetn && h_valid && h_ready) begin
      out_step = received / H_BEATS;
      for (int w = 0; w < H_WORDS; w++) begin
        lane = w - brds_accelerator_pkg::MAIN_PLACE;
        is_main = lane >= 0 && lane < MAIN_WORDS;
        place = received % H_BEATS * (is_main ? MAIN_WORDS : H_WORDS) + (is_main ? lane : w);
        if (!is_main) wanted = tapped_golden[out_step%OUT_STEPS*H_BEATS*H_WORDS+place];
        else if (place >= H_SIZE) wanted = '0;
        else if (place < H_SIZE - HALF_SIZE) wanted = first_half_golden[out_step%STEPS*HALF_SIZE+place];
        else wanted = output_golden[in_order(H_FLIPPED, out_step%OUT_STEPS)*HALF_SIZE+place%HALF_SIZE];
`ifdef BRDS_NETLIST
        compared += is_main && place < H_SIZE;
`else
        compared += 32'(HAS_HEAD);
`endif
        if (h_data[w*SLOT+:SLOT] !== SLOT'({{SLOT{wanted[BITS-1]}}, wanted})) begin
          $display("DIFFERS layer %0d step %0d unit %0d %0s: %h, not %h", LAYERS - 32'(!HAS_HEAD),
                   out_step / OUT_STEPS * STEPS + STEPS - OUT_STEPS + out_step % OUT_STEPS, place,
                   is_main ? "output" : "tapped", h_data[w*SLOT+:SLOT], wanted);
          faults++;
        end
      end
      if (h_last !== ((received + 1) % (OUT_STEPS * H_BEATS) == 0)) begin
        $display("ERROR TLAST is wrong at step %0d", out_step);
        faults++;
      end
      if ((received + 1) % H_BEATS == 0) {period, step_ended} <= {cycle - step_ended, cycle};
      if (received + 1 == OUT_STEPS * H_BEATS) first_ended <= cycle;
      received <= received + 1;
    end

    if (received == SEQUENCES * OUT_STEPS * H_BEATS || faults > 200 || quiet > PATIENCE) begin
      if (quiet > PATIENCE) begin
        $display("ERROR the streams stopped at cycle %0d", cycle);
        faults++;
      end
      if (faults == 0 && stall == 0 && BETWEEN == 0 && !HAS_HEAD && period != SLOWEST) begin
        $display("ERROR steps came %0d cycles apart, not %0d", period, SLOWEST);
        faults++;
      end
      if (faults == 0 && stall == 0 && step_ended - first_ended > STEPS * SUSTAINED + BETWEEN) begin
        $display("ERROR sequences came %0d cycles apart, over %0d", step_ended - first_ended,
                 STEPS * SUSTAINED + BETWEEN);
        faults++;
      end
      if (faults == 0) $display("SEQUENCE %0d cycles", step_ended - first_ended);
      if (faults == 0) $display("LATENCY %0d cycles", first_ended - began);
      if (faults == 0) $display("PASS %0d words", compared);
      else if ($test$plusargs("strict")) $fatal(1, "FAIL");
      else $display("FAIL");
      $finish;
    end
  end
endmodule
