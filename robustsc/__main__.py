from robustsc.cli import main

main(prog_name="robustsc")
