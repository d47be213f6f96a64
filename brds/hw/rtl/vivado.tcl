# Synthesises, places and routes brds_top out of context. The brds project has never run this script.
# In the bundle's folder:  vivado -mode batch -source rtl/vivado.tcl -tclargs PART PERIOD_NS
set part [expr {$argc > 0 ? [lindex $argv 0] : "xcku9p-ffve900-2-e"}]
set period [expr {$argc > 1 ? [lindex $argv 1] : 5.0}]

read_verilog -sv [lsearch -all -inline -not [glob rtl/*.sv] *testbench*]
synth_design -top brds_top -part $part -mode out_of_context -include_dirs rtl
create_clock -name aclk -period $period [get_ports aclk]
opt_design
place_design
route_design
report_utilization -file utilization.rpt
report_timing_summary -file timing.rpt
report_power -file power.rpt
