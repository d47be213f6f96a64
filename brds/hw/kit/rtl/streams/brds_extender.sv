// Sign-extends each of WORDS words from FROM bits to TO.
module brds_extender #(
    parameter int WORDS = 1,
    parameter int FROM  = 8,
    parameter int TO    = 16
) (
    input  logic [WORDS*FROM-1:0] narrow,
    output logic [  WORDS*TO-1:0] wide
);
  genvar n;
  generate
    for (n = 0; n < WORDS; n++) begin : g_word
      assign wide[n*TO+:TO] = TO'($signed(narrow[n*FROM+:FROM]));
    end
  endgenerate
endmodule
