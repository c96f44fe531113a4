from mimc_vins.cli import main

main()
