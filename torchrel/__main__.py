from torchrel.cli import main

main()
