from consensus_bary.cli import main

main()
