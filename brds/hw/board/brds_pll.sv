// An ECP5's PLL. In simulation it passes its input on, so drive that at the PLL's own rate.
/* verilator lint_off UNUSEDPARAM */
module brds_pll #(
    parameter int INPUT_DIVISOR  = 1,
    parameter int MULTIPLIER     = 1,
    parameter int OUTPUT_DIVISOR = 1   // Of the oscillator, which must run at 400 to 800 MHz.
) (
    input  logic reference,
    output logic clk,
    output logic locked
);
`ifdef SYNTHESIS
  (* ICP_CURRENT = "12", LPF_RESISTOR = "8", MFG_ENABLE_FILTEROPAMP = "1", MFG_GMCREF_SEL = "2" *)
  EHXPLLL #(
      .CLKI_DIV(INPUT_DIVISOR), .CLKFB_DIV(MULTIPLIER), .CLKOP_DIV(OUTPUT_DIVISOR),
      .CLKOP_CPHASE(OUTPUT_DIVISOR / 2 - 1), .CLKOP_ENABLE("ENABLED"), .FEEDBK_PATH("CLKOP")
  ) pll (
      .CLKI(reference), .CLKFB(clk), .CLKOP(clk), .LOCK(locked), .RST(1'b0), .STDBY(1'b0),
      .PHASESEL0(1'b0), .PHASESEL1(1'b0), .PHASEDIR(1'b1), .PHASESTEP(1'b1), .PHASELOADREG(1'b1),
      .PLLWAKESYNC(1'b0), .ENCLKOP(1'b0)
  );
`else
  assign clk = reference;
  assign locked = 1'b1;
`endif
endmodule
/* verilator lint_on UNUSEDPARAM */
