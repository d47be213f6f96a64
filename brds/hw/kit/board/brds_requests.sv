// Takes the host's frames apart. A payload joins the inbound bytes only once its CRC has passed, and
// only if it comes next and fits, so a frame may be lost or sent twice.
//
// A frame starts and ends with 7e. Inside it, 7e and 7d are sent as 7d 5e and 7d 5d. It ends with
// Ethernet's CRC-32 of its contents, and numbers have their lowest byte first. The board answers each
// whole request, and ignores the rest. These are the fields, with their bytes:
//
//   Request: tag (1), inbound bytes before this payload (2), outbound bytes that the host has (2),
//            the most that it wants (2), payload.
//   Reply:   the circuit's signature (4), the request's tag (1), status (1), inbound bytes accepted (2)
//            and consumed (2), outbound bytes before this payload (2), payload.
//
// An odd tag is a hello. It resets the accelerator and all counts, which wrap at 2^16, and leaves the
// weights. Outbound bytes are the output stream's beats, and are kept until the host has them.
// The status has the core's errors in bits 0 to 4, and weights_whole in bit 5.
// Inbound bytes are records: a tag, the number of beats less one, and those beats. That tag's bit 0
// chooses the load stream and not x's; bits 1 and 2 are the last beat's TLAST and TUSER.
module brds_requests #(
    parameter int ROOM = 11  // For so many bytes, as a power of two.
) (
    input  logic        clk,
    input  logic        rst,
    input  logic [ 7:0] received,
    input  logic        received_valid,
    output logic        request,   // A whole one has come; the next three are its own.
    output logic [ 7:0] tag,       // Odd for a hello.
    output logic [15:0] seen,      // The outbound bytes that the host has.
    output logic [15:0] wanted,
    output logic [15:0] accepted,  // Counts of inbound bytes.
    output logic [15:0] consumed,
    output logic [ 7:0] data,
    output logic        valid,
    input  logic        ready
);
  localparam logic [7:0] FLAG = 8'h7e, ESCAPE = 8'h7d;
  localparam logic [31:0] RESIDUE = 32'h2144_df1c;
  localparam logic [3:0] HEADER = 7, SHORTEST = HEADER + 4;

  logic escaped, byte_valid, frame_ends, is_next, fits, is_full, crc_is_good, store, pop;
  logic [7:0] value;
  logic [3:0] count;
  logic [55:0] header;
  logic [31:0] crc, latest;  // The last four bytes are the CRC, and so are never stored.
  logic [15:0] offered;

  assign {wanted, seen, tag} = {header[55:24], header[7:0]};
  assign store = byte_valid && count == SHORTEST;
  assign pop = consumed != accepted && (!valid || ready);

  brds_crc check (.clk, .restart(frame_ends || rst), .data(value), .valid(byte_valid), .crc);
  brds_ram #(.WIDTH(8), .DEPTH(1 << ROOM), .ADDRESS(ROOM)) inbound (
      .clk, .write(store && !is_full), .write_address(offered[ROOM-1:0]), .write_data(latest[7:0]),
      .read(pop), .read_address(consumed[ROOM-1:0]), .read_data(data)
  );

  always_ff @(posedge clk) begin
    {byte_valid, frame_ends, request} <= '0;
    is_next <= header[23:8] == accepted;
    is_full <= offered[ROOM:0] == (consumed[ROOM:0] ^ (ROOM + 1)'(1 << ROOM));
    crc_is_good <= crc == RESIDUE;

    if (received_valid) begin
      {escaped, frame_ends} <= {received == ESCAPE, received == FLAG};
      {value, byte_valid} <= {received ^ {2'b00, escaped, 5'd0}, received != ESCAPE && received != FLAG};
    end
    if (byte_valid) begin
      latest <= {value, latest[31:8]};
      if (count < HEADER) header <= {value, header[55:8]};
      if (count < SHORTEST) count <= count + 1'b1;
      else if (is_full) fits <= 1'b0;
      else offered <= offered + 1'b1;
      if (count == '0) offered <= accepted;
    end
    if (frame_ends) begin
      {count, fits, request} <= {4'd0, 1'b1, count == SHORTEST && crc_is_good};
      if (count == SHORTEST && crc_is_good && is_next && fits) accepted <= offered;
    end

    if (pop) consumed <= consumed + 1'b1;
    valid <= pop || valid && !ready;
    if (rst || request && tag[0]) {accepted, consumed, valid} <= '0;
    if (rst) {count, fits, escaped, byte_valid, frame_ends, request} <= '0;
  end
endmodule
