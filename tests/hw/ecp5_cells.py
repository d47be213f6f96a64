"""Plain Verilog for the ECP5 cells that Yosys has only as black boxes, as far as it uses them."""


def _pins(name, count):
    return ", ".join(f"{name}{bit}" for bit in reversed(range(count)))


_INITS = [f"INITVAL_{row:02X}" for row in reversed(range(64))]
_IGNORED = [
    *(f"{name}_{port}" for name in ("REGMODE", "CSDECODE", "WRITEMODE") for port in "AB"),
    *("RESETMODE", "ASYNC_RESET_RELEASE", "CLKAMUX", "CLKBMUX", "GSR"),
]
_PORTS = ", ".join(
    f"input CLK{p}, WE{p}, CE{p}, OCE{p}, RST{p}, {_pins(f'CS{p}', 3)}, {_pins(f'AD{p}', 14)}, "
    f"{_pins(f'DI{p}', 18)}, output {_pins(f'DO{p}', 18)}"
    for p in "AB"
)

VERILOG = f"""
module MULT18X18D (
    input {_pins("A", 18)}, {_pins("B", 18)}, {_pins("C", 18)}, SIGNEDA, SIGNEDB, SOURCEA, SOURCEB,
    output {_pins("P", 36)}
);
  wire signed [35:0] a = $signed({{SIGNEDA & A17, {_pins("A", 18)}}});
  wire signed [35:0] b = $signed({{SIGNEDB & B17, {_pins("B", 18)}}});
  assign {{{_pins("P", 36)}}} = a * b;
endmodule

module DP16KD ({_PORTS});
  parameter DATA_WIDTH_A = 18, DATA_WIDTH_B = 18, {", ".join(f"{name} = 0" for name in _IGNORED)};
  parameter [319:0] {", ".join(f"{name} = 0" for name in _INITS)};

  wire [13:0] address_a = {{{_pins("ADA", 14)}}}, address_b = {{{_pins("ADB", 14)}}};
  wire [17:0] in_a = {{{_pins("DIA", 18)}}}, in_b = {{{_pins("DIB", 18)}}};
  reg [35:0] out_a = 0, out_b = 0;
  assign {{{_pins("DOB", 18)}, {_pins("DOA", 18)}}} =
      DATA_WIDTH_B == 36 ? out_b : {{out_b[17:0], out_a[17:0]}};

  reg [18431:0] bits;
  reg [20479:0] contents;
  integer n;
  initial begin
    contents = {{{", ".join(_INITS)}}};
    for (n = 0; n < 18432; n = n + 1) bits[n] = contents[n / 18 * 20 + n % 18] === 1'b1;
  end

  // An address counts bits, leaving out every ninth.
  function integer first_bit(input integer width, input [13:0] address);
    integer step;
    begin
      step = width < 9 ? width : width / 9 * 8;
      first_bit = (address >> $clog2(step)) * step;
      first_bit = first_bit + first_bit / 8;
    end
  endfunction

  task write(input integer width, input [13:0] address, input [35:0] data);
    integer k;
    for (k = 0; k < width; k = k + 1)
      if (width < 18 || address[k / 9]) bits[first_bit(width, address) + k] <= data[k];
  endtask

  always @(posedge CLKA) if (CEA) begin
    out_a <= RSTA ? 0 : bits[first_bit(DATA_WIDTH_A, address_a) +: DATA_WIDTH_A];
    if (WEA) write(DATA_WIDTH_A, address_a, {{in_b, in_a}});
  end
  always @(posedge CLKB) if (CEB) begin
    out_b <= RSTB ? 0 : bits[first_bit(DATA_WIDTH_B, address_b) +: DATA_WIDTH_B];
    if (WEB) write(DATA_WIDTH_B, address_b, in_b);
  end
endmodule
"""
