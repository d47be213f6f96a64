// M_X or M_H: a vector that LANES lanes read at once, copied once for every two lanes.
// While both ports read one bank, the next step's vector is written to the other, WORDS at a time.
// An operand follows its column by 2 cycles.
module brds_vector_memory #(
    parameter int BITS    = 16,
    parameter int SIZE    = 2,
    parameter int WORDS   = 1,
    parameter int LANES   = 1,
    parameter int COLUMN  = 1,
    parameter int ADDRESS = 1
) (
    input  logic                    clk,
    input  logic                    write,
    input  logic                    write_bank,
    input  logic [     ADDRESS-1:0] write_address,
    input  logic [  WORDS*BITS-1:0] write_data,
    input  logic                    read_bank,
    input  logic                    read_zero,
    input  logic [LANES*COLUMN-1:0] columns,
    output logic [  LANES*BITS-1:0] operands
);
  localparam int WIDTH = WORDS * BITS;
  localparam int DEPTH = (SIZE + WORDS - 1) / WORDS;
  localparam int PLACE = WORDS > 1 ? $clog2(WORDS) : 1;

  for (genvar first = 0; first < LANES; first = first + 2) begin : g_copy
    logic [2*ADDRESS-1:0] rows;
    // With an odd number of lanes, the last copy's port B is idle.
    /* verilator lint_off UNUSEDSIGNAL */
    logic [4*WIDTH-1:0] data;
    /* verilator lint_on UNUSEDSIGNAL */

    for (genvar bank = 0; bank < 2; bank++) begin : g_bank
      logic writing;
      assign writing = write && write_bank == 1'(bank);
      brds_dual_ram #(.WIDTH(WIDTH), .DEPTH(DEPTH), .ADDRESS(ADDRESS)) ram (
          .clk,
          .write(writing),
          .write_data,
          .address_a(writing ? write_address : rows[0+:ADDRESS]),
          .address_b(rows[ADDRESS+:ADDRESS]),
          .data_a(data[bank*WIDTH+:WIDTH]),
          .data_b(data[(2+bank)*WIDTH+:WIDTH])
      );
    end

    for (genvar port = 0; port < 2; port++) begin : g_port
      if (first + port < LANES) begin : g_lane
        logic [COLUMN-1:0] column;
        logic [ PLACE-1:0] place;
        logic [ WIDTH-1:0] row;
        assign column = columns[(first+port)*COLUMN+:COLUMN];
        assign rows[port*ADDRESS+:ADDRESS] = ADDRESS'(32'(column) / WORDS);
        assign row = read_bank ? data[(2*port+1)*WIDTH+:WIDTH] : data[2*port*WIDTH+:WIDTH];
        always_ff @(posedge clk) begin
          place <= PLACE'(32'(column) % WORDS);
          operands[(first+port)*BITS+:BITS] <= read_zero ? '0 : row[place*BITS+:BITS];
        end
      end else begin : g_idle
        assign rows[port*ADDRESS+:ADDRESS] = '0;
      end
    end
  end
endmodule
