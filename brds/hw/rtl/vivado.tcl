# Synthesises, places and routes brds_top out of context, and fails if a memory has no contents or
# the clock is missed. The brds project has never run this script in Vivado.
#   vivado -mode batch -source rtl/vivado.tcl -tclargs PART PERIOD_NS
set part [expr {$argc > 0 ? [lindex $argv 0] : "xcku9p-ffve900-2-e"}]
set period [expr {$argc > 1 ? [lindex $argv 1] : 5.0}]
set rtl [file dirname [file normalize [info script]]]
set bundle [file dirname $rtl]

# Vivado would only warn, and leave the memory blank.
set listing [open [file join $rtl memories.txt]]
foreach name [regexp -all -inline {\S+} [read $listing]] {
  if {![file isfile [file join $bundle $name]]} {
    error "$name is missing; export the bundle again"
  }
}
close $listing
set_msg_config -id {Synth 8-4445} -new_severity ERROR

# Synthesis must know the clock too.
set clock [open clock.xdc w]
puts $clock "create_clock -name aclk -period $period \[get_ports aclk\]"
close $clock
read_xdc -mode out_of_context clock.xdc

# Layers share their files' names, so memories are read by whole path and never added as sources.
read_verilog -sv [lsearch -all -inline -not [lsort [glob -directory $rtl *.sv]] *_testbench.sv]
synth_design -top brds_top -part $part -mode out_of_context -generic "FOLDER=\"$bundle\""
opt_design
place_design
route_design
report_utilization -file utilization.rpt
report_timing_summary -file timing.rpt
report_power -file power.rpt

set path [get_timing_paths -setup -max_paths 1]
set slack [get_property SLACK $path]
if {$slack < 0} {
  error "the clock is missed by [expr {-$slack}] ns at [get_property ENDPOINT_PIN $path]; see timing.rpt"
}
