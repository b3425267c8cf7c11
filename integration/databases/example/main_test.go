package main

func Example() {
	main()
	// Output:
	// together
	//   north  bolts=40 nuts=25
	//   centre bolts=40 nuts=25
	//   south  bolts=40 nuts=25
	// apart
	//   north  bolts=38
	//   centre bolts=40 nuts=25 washers=90
	//   south  bolts=35 nuts=25
	// together again
	//   north  bolts=35 washers=90
	//   centre bolts=35 washers=90
	//   south  bolts=35 washers=90
}
